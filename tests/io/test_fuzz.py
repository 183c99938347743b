"""Seeded damage and edits. A reader returns a sound result or an InputError, nothing else."""

import random
import warnings
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pyomo_wdn.errors import InputError, InputWarning
from pyomo_wdn.io import tables
from pyomo_wdn.io.inp import write_inp
from pyomo_wdn.io.inp.clock import format_time, parse_time
from pyomo_wdn.io.numerals import parse_numeral
from pyomo_wdn.network.elements import Control, Demand, Reservoir
from tests.io.samples import TOWN, assert_alike, in_epanet, read_quietly

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_wdn.errors.InputWarning")

ODD = [
    *["", "0", "-1", "1e308", "1e-320", "nan", "inf", "1,5", "1:", ":", "²", "٣", "*", "9" * 400],
    *['"', '""', '"a b"', ";", "[", "]", "[END]", "[X]", "\0", "\r", "\n", "\t", "\xa0", "\x0c"],
]


def damaged(text, rng, separator=" "):
    lines = [line.split(separator) for line in text.split("\n")]
    vocabulary = text.replace(separator, " ").split()
    for _ in range(rng.randint(1, 3)):
        words = rng.choice(lines)
        place = rng.randrange(len(words) + 1)
        match rng.randrange(6):
            case 0:
                lines.insert(rng.randrange(len(lines)), list(words))
            case 1:
                del words[place:]
            case 2:
                words.insert(place, rng.choice(vocabulary + ODD))
            case 3:
                words[place : place + 1] = [rng.choice(vocabulary)]
            case _:
                words[place : place + 1] = [rng.choice(ODD)]
    data = "\n".join(map(separator.join, lines)).encode(rng.choice(["utf-8"] * 4 + ["utf-16"]))
    return data[: rng.randrange(len(data))] if rng.random() < 0.05 else data


SEEDS = [range(300), pytest.param(range(300, 5000), marks=pytest.mark.slow)]


@pytest.mark.parametrize("seeds", SEEDS)
def test_a_damaged_file_is_refused_by_name_or_survives_a_write(seeds, save, tmp_path):
    compact = "\n".join(" ".join(line.split()) for line in TOWN.splitlines() if line)
    loaded = 0
    for seed in seeds:
        path = save(damaged(compact, random.Random(seed)))
        try:
            network = read_quietly(path)
        except InputError as error:
            assert str(error).startswith(str(path)), seed
            continue
        loaded += 1
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InputWarning)
            write_inp(network, tmp_path / "out.inp")
        if not any("renamed" in str(warning.message) for warning in caught):
            assert read_quietly(tmp_path / "out.inp") == network, seed
    assert 0.1 < loaded / len(seeds) < 0.9


def edit(network, rng, name):
    junction = rng.choice(list(network.junctions))
    pipe_id = rng.choice(list(network.pipes))
    pipe, number = network.pipes[pipe_id], rng.uniform(0.1, 2)
    pattern = rng.choice([None, *network.patterns])
    match rng.randrange(16):
        case 0:
            pipe.diameter, pipe.minor_loss = number, rng.choice([0, number])
        case 1:
            pipe.status, pipe.check_valve = rng.choice(["open", "closed"]), False
        case 2:
            network.add_junction(
                name, number, rng.choice([0, 1e-3]), pattern, coordinates=(1, number)
            )
            network.add_pipe(name, name, pipe.end, number, 0.1, 100, leak_area=1e-8)
            pipe.end = name
        case 3:
            count = rng.randrange(3)
            category = rng.choice([None, "homes"])
            network.junctions[junction].demands = [
                Demand(rng.choice([0, number]), pattern, category)
            ] * count
        case 4:
            network.junctions[junction].emitter = rng.choice([0, number / 1000])
        case 5:
            network.controls = [c for c in network.controls if c.link != pipe_id]
            del network.pipes[pipe_id]
            network.add_valve(pipe_id, pipe.start, pipe.end, 0.1, "TCV", number, status="open")
            network.add_pipe(name, pipe.start, pipe.end, 10, 0.1, 100)
        case 6:
            valve = rng.choice(list(network.valves.values()))
            valve.status = rng.choice(["active", "closed"])
            valve.setting = 0 if valve.kind == "GPV" else number
        case 7:
            pump = rng.choice(list(network.pumps.values()))
            pump.speed, pump.pattern, pump.status = number, pattern, rng.choice(["open", "closed"])
            pump.curve, pump.power = rng.choice([([(number, 50)], None), (None, 1000 * number)])
        case 8:
            network.patterns[pattern or name] = [number] * rng.choice([1, 3, 50])
        case 9:
            control = Control(
                "V1", rng.choice(["time", "clocktime"]), rng.randrange(86400), setting=number
            )
            network.controls.insert(rng.randint(0, len(network.controls)), control)
        case 10:
            rng.shuffle(network.controls)
            del network.controls[:1]
        case 11:
            options = network.options
            options.headloss = rng.choice(["H-W", "D-W", "C-M"])
            options.required_pressure += 1  # Stays above EPANET's least, whatever the gravity.
            options.specific_gravity = options.emitter_exponent = number
            options.viscosity, options.default_pattern = number * 1e-6, pattern
        case 12:
            options = network.options
            options.pressure_driven, options.emitter_backflow = True, False
            options.minimum_pressure, options.required_pressure = number * 9, number * 9 + 2
            options.pattern_start = options.start_clocktime = rng.randrange(86400)
        case 13:
            network.title = rng.choice(["", "One\nTwo"])
            network.coordinates.pop(junction, None)
        case 14:
            network.reservoirs["T"] = Reservoir(number, pattern)
            network.tanks.pop("T", None)
        case 15:
            for tank in network.tanks.values():
                tank.level, tank.volume_curve, tank.overflow = 1 + number / 2, None, number > 1


@pytest.mark.parametrize("seed", range(60))
def test_any_edits_are_read_back_and_open_in_epanet(seed, save, tmp_path):
    rng = random.Random(seed)
    network = read_quietly(
        save(TOWN.replace("LPS", rng.choice(["LPS", "GPM", "CMH\nPressure kPa"])))
    )
    if seed % 4 == 0:
        network.options.required_pressure = 1
        network = replace(network, origin=None)
    for round in range(2):
        for step in range(rng.randint(1, 8)):
            edit(network, rng, f"n{round}{step}")
        write_inp(network, tmp_path / "out.inp")
        copy = read_quietly(tmp_path / "out.inp")
        assert_alike(copy, network)
        with in_epanet(tmp_path / "out.inp", tmp_path) as call:
            call("openH")
        network = copy


TABLES = [
    (tables.read_catalogue, "diameter (mm),cost ($/ft),roughness\n100,5.5,130\n150,7,120"),
    (tables.read_pressures, "junction,pressure (psi)\nA,30\nB,20.5"),
    (tables.read_flow_limits, "link,min_flow,max_flow\n1,,3\n2,-1,1"),
    (tables.read_valve_costs, "link,cost\n1,5\n2,6"),
    (
        tables.read_candidate_pipes,
        "pipe,from,to,length,diameter,roughness,cost\nn,A,B,9,.1,99,5\n4,,,,,,2",
    ),
]


@pytest.mark.parametrize(("read", "text"), TABLES)
def test_a_damaged_table_is_read_or_refused_by_name(read, text, save, town):
    outcomes = set()
    for seed in range(120):
        path = save(damaged(text, random.Random(seed), ","), "table.csv")
        try:
            outcomes.add("nan" not in repr(read(path, town)).replace("'nan'", ""))
        except InputError as error:
            assert str(error).startswith(str(path)), seed
            outcomes.add("refused")
    assert outcomes == {True, "refused"}


@given(st.integers(0, 10**8))
def test_times_survive_formatting(seconds):
    assert parse_time([format_time(seconds)]) == (seconds, True)


@given(st.integers(-(10**11), 10**11), st.sampled_from([",.", ".,", " ,", "'.", "\u202f,"]))
def test_numbers_read_the_same_in_every_locale(cents, marks):
    text = f"{cents / 100:,.2f}".translate(str.maketrans(",.", marks))
    assert parse_numeral(text, marks[1], "cost") == cents / 100
