import copy
import pickle
from math import inf, nan

import pytest

from pyomo_wdn.errors import InputError
from pyomo_wdn.network.catalogue import Catalogue
from pyomo_wdn.network.elements import Control, Demand, Junction
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.units import parse_pressure, parse_velocity


@pytest.fixture
def network():
    network = Network()
    network.add_pattern("day", (1, 2))
    network.add_reservoir("R", 50)
    network.add_tank("T", 40, 2, 0, 5, 10, volume_curve=[(0, 0), (5, 400)])
    network.add_junction("A", 10, 0.01, "day", coordinates=(1, 2))
    network.add_junction("B")
    network.add_pipe("1", "A", "T", 100, 0.2, 120)
    network.add_pipe("2", "A", "T", 100, 0.2, 120, check_valve=True)
    network.add_pump("P", "R", "A", curve=[(0.02, 30)])
    network.add_valve("V", "A", "B", 0.1, "GPV", curve=[(0, 0), (1, 5)])
    network.controls.append(Control("P", "above", 4, "T", status="closed"))
    return network


def test_building(network):
    network.validate()
    assert network.nodes == ["A", "B", "R", "T"]
    assert list(network.links) == ["1", "2", "P", "V"]
    assert network.junctions["A"].demands == [Demand(0.01, "day")]
    assert repr(network) == "<Network: 2 junctions, 1 reservoir, 1 tank, 2 pipes, 1 pump, 1 valve>"


def test_ids_are_unique_strings(network):
    with pytest.raises(InputError, match="already has a node T"):
        network.add_junction("T")
    with pytest.raises(InputError, match="already has a link P"):
        network.add_pipe("P", "A", "B", 1, 1, 1)
    with pytest.raises(InputError, match="non-empty string, not 7"):
        network.add_junction(7)


def mutable_parts(value):
    if isinstance(value, str | float | int | tuple | None):
        return set()
    if isinstance(value, dict | list):
        children = value.values() if isinstance(value, dict) else value
    else:
        children = [getattr(value, name) for name in value.__dataclass_fields__]
    return {id(value)}.union(*map(mutable_parts, children))


@pytest.mark.parametrize(
    "clone", [Network.copy, copy.deepcopy, lambda n: pickle.loads(pickle.dumps(n))]
)
def test_copies_are_equal_and_share_nothing(clone, network):
    other = clone(network)
    assert other == network
    assert not mutable_parts(other) & mutable_parts(network)


@pytest.mark.parametrize(
    ("family", "id", "field", "value", "message"),
    [
        ("pipes", "1", "diameter", 0, "pipe 1: diameter must be positive"),
        ("pipes", "1", "length", nan, "pipe 1: length must be positive, not nan"),
        ("pipes", "1", "length", "100", "pipe 1: a value has the wrong type"),
        ("pipes", "1", "minor_loss", -1, "pipe 1: minor loss must be zero or positive"),
        ("pipes", "1", "end", "Z", "pipe 1: node 'Z' is not defined"),
        ("pipes", "1", "status", "shut", "pipe 1: status must be one of open, closed"),
        ("junctions", "A", "elevation", inf, "junction A: elevation must be finite"),
        ("junctions", "A", "demands", [Demand(1, "x")], "junction A: pattern 'x' is not defined"),
        ("reservoirs", "R", "pattern", "x", "reservoir R: pattern 'x' is not defined"),
        ("tanks", "T", "level", 6, "tank T: its initial level must lie between"),
        ("tanks", "T", "max_level", 6, "tank T: its volume curve must cover"),
        ("pumps", "P", "curve", None, "pump P: it needs a head curve or a power"),
        ("pumps", "P", "curve", [(1, 5), (2, 6)], "pump P: the head of its curve must fall"),
        ("valves", "V", "curve", [(1, 5), (1, 6)], "valve V: the x values of its curve"),
        ("valves", "V", "end", "T", "junction B: no link is connected to it"),
        ("controls", 0, "link", "2", "control 1: pipe 2 has a check valve"),
        ("controls", 0, "status", None, "control 1: it needs a status or a setting"),
    ],
)
def test_validation_names_the_element_and_the_cause(family, id, field, value, message, network):
    setattr(getattr(network, family)[id], field, value)
    with pytest.raises(InputError, match=message):
        network.validate()


def test_validation_of_the_whole(network):
    with pytest.raises(InputError, match="no reservoir or tank"):
        Network().validate()
    network.junctions["T"] = Junction()
    with pytest.raises(InputError, match="tank T: another node has the same ID"):
        network.validate()
    network.options.pattern_step = 0
    with pytest.raises(InputError, match="pattern step must be positive"):
        network.validate()


def test_to_networkx_keeps_parallel_links(network):
    graph = network.to_networkx()
    assert list(graph["A"]["T"]) == ["1", "2"]
    assert graph.edges["R", "A", "P"]["type"] == "pump"
    assert graph.edges["A", "T", "1"]["length"] == 100
    assert (graph.nodes["A"]["pos"], graph.nodes["R"]["head"]) == ((1, 2), 50)


def test_a_catalogue_is_sorted():
    catalogue = Catalogue([0.2, 0, 0.1], [9, 0, 5], [120, 0, 130])
    assert (catalogue.diameters, catalogue.costs) == ((0, 0.1, 0.2), (0, 5, 9))
    assert (catalogue.roughness, len(catalogue)) == ((0, 130, 120), 3)
    assert pickle.loads(pickle.dumps(catalogue)) == catalogue


@pytest.mark.parametrize(
    ("diameters", "costs", "message"),
    [
        ([0], [0], "at least one diameter"),
        ([0.1, 0.1], [1, 2], "0.1 m twice"),
        ([0.1], [1, 2], "1 diameters but 2 costs"),
        ([0.1], [nan], "finite"),
        (["wide"], [1], "sequence of numbers"),
    ],
)
def test_faulty_catalogues(diameters, costs, message):
    with pytest.raises(InputError, match=message):
        Catalogue(diameters, costs)


def test_quantities_on_the_command_line():
    pressures = [
        parse_pressure(text) for text in ("30", "-1.5 m", "40psi", "2BAR", "1e2kPa", "10ft")
    ]
    assert pressures == pytest.approx([30, -1.5, 28.138, 20.405, 10.202, 3.048], abs=1e-3)
    assert [parse_velocity(text) for text in ("2", "1.5m/s", "10 ft/s")] == [2, 1.5, 3.048]


@pytest.mark.parametrize("text", ["", "psi", "nan", "1e999", "2,5", "30 m/s"])
def test_faulty_pressures(text):
    with pytest.raises(InputError, match=r"not a pressure|unknown unit"):
        parse_pressure(text)
