import sys
from math import pi

import pytest

from pyomo_wdn.errors import BackendError, InputError
from pyomo_wdn.io.epanet import Replayer, replay
from pyomo_wdn.network.network import Network
from tests.io.samples import SMALL, read_quietly

pytest.importorskip("epanet.toolkit")


def test_one_pipe_follows_hazen_williams():
    network = Network()
    network.add_reservoir("R", 50)
    network.add_junction("the end", 10, 0.05)
    network.add_pipe("P", "the end", "R", 1000, 0.25, 120)
    state = replay(network)
    loss = 10.6668 * 1000 * 0.05**1.852 / (120**1.852 * 0.25**4.871)
    assert state.pressure == pytest.approx({"the end": 40 - loss, "R": 0}, abs=1e-4)
    assert state.outflow == pytest.approx({"the end": 0.05})
    assert state.flow == pytest.approx({"P": -0.05})
    assert state.velocity == pytest.approx({"P": 0.05 / (pi * 0.25**2 / 4)}, rel=1e-5)
    assert state.warnings == []


def test_patterns_move_with_the_hour_but_controls_and_rules_do_not(town):
    state = replay(town, hour=16)
    assert state.outflow["C"] == pytest.approx((0.3 * 0.5 + 0.1 * 0.9) * 1.5e-3, rel=1e-5)
    assert replay(town, hour=2).head["R"] == pytest.approx(121.2)
    assert state.head["T"] == pytest.approx(105)
    assert state.pressure["D"] == pytest.approx(35)
    assert state.flow["5"] != 0 and state.flow["6"] > 0


def test_overrides_apply_to_one_period_only(town):
    with Replayer(town) as replayer:
        first = replayer.replay()
        state = replayer.replay(
            2,
            {"C": 0.004},
            {"R": 110, "T": 103},
            demand_factor=2,
            settings={"V1": 20, "7": "closed"},
        )
        assert state.outflow["C"] == pytest.approx(0.004)
        assert state.outflow["E"] == pytest.approx(first.outflow["E"] * 2 * 1.1 / 0.9)
        assert (state.head["R"], state.head["T"]) == pytest.approx((110, 103))
        assert (state.pressure["D"], state.flow["7"]) == pytest.approx((20, 0))
        assert replayer.replay(settings={"V1": "open"}).pressure["D"] > 100
        idle = replayer.replay(demands={"C": 0.004}, demand_factor=0)
        assert (idle.outflow["C"], idle.outflow["E"]) == pytest.approx((0.004, 0))
        assert replayer.replay().head == pytest.approx(first.head, abs=1e-7)
    with pytest.raises(InputError, match="closed"):
        replayer.replay()


@pytest.mark.parametrize(("head", "pumping"), [(90, True), (101, True), (109, False), (115, False)])
def test_a_tank_takes_any_head_and_its_controls_follow(head, pumping, town):
    state = replay(town, heads={"T": head})
    assert state.head["T"] == pytest.approx(head)
    assert (state.flow["P1"] > 0) == pumping


def test_warnings_come_back_as_text(save):
    with Replayer(read_quietly(save(SMALL))) as replayer:
        assert replayer.replay(demand_factor=100).warnings == ["Negative pressures"]
        assert replayer.replay().warnings == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"demands": {"R": 1}}, "'R', which is not a junction"),
        ({"heads": {"A": 1}}, "not a reservoir or tank"),
        ({"heads": {"R": float("nan")}}, "finite"),
        ({"settings": {"1": 3}}, "not a number"),
        ({"hour": -1}, "not negative"),
    ],
)
def test_bad_arguments(arguments, cause, town):
    with pytest.raises(InputError, match=cause):
        replay(town, **arguments)


def test_a_failure_gives_epanets_reason(save):
    network = read_quietly(save(SMALL.replace("[END]", "Trials many")))
    with pytest.raises(BackendError, match=r"EPANET failed: .*illegal numeric value many"):
        replay(network)


def test_a_missing_extra_says_what_to_install(town, monkeypatch):
    monkeypatch.setitem(sys.modules, "epanet.toolkit", None)
    with pytest.raises(BackendError, match="pip install owa-epanet"):
        replay(town)
