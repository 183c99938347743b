"""The commands, as a user types them."""

import json
from pathlib import Path

import pytest

from pyomo_wdn.cli import main
from tests.report.test_solution import TOWN

SIZE = "size town.inp --catalogue sizes.csv --pipes pipes.csv"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {
        "town.inp": TOWN,
        "sizes.csv": "diameter (mm),cost\n80,20\n150,55\n",
        "pipes.csv": "pipe\nRA\nCA\n",
        "links.csv": "link\nRA\n",
        "floor.csv": "junction,pressure (m)\nB,25\nD,20\n",
        "limits.csv": "link,min_flow (L/s),max_flow (L/s)\nAB,,2\n",
        "choke.csv": "link,min_flow (L/s),max_flow (L/s)\nRA,,2\n",
    }.items():
        Path(name).write_text(text)


def run(command):
    try:
        return main(command.split())
    except SystemExit as stop:
        return stop.code


@pytest.mark.filterwarnings("ignore::pyomo_wdn.InputWarning")
@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("simulate town.inp --hours all --demand-factor 1.5", "solved"),
        ("simulate town.inp --flow-limits limits.csv", "solved"),
        ("simulate town.inp --outflow cubic --min-pressure 5 --service-pressure 6bar", "solved"),
        (f"{SIZE} --min-pressure 35psi --max-pressure 80 --max-velocity 2 --seed 1", "optimal"),
        (f"{SIZE} --min-pressure floor.csv --split --gap 0.01 --time-limit 20", "optimal"),
        (f"{SIZE} --min-pressure 25 --solver scip_direct --time-limit 20", "optimal"),
        (f"{SIZE} --min-pressure 25 --solver wdn.local --quiet", "feasible"),
        ("valves town.inp --count 0 --min-pressure 25 --hours 0,1 --time-limit 20", "optimal"),
        ("valves town.inp --count 1 --min-pressure 25 --valves links.csv", "optimal"),
    ],
)
def test_a_solution_is_written_and_confirmed(command, status, capsys):
    assert run(f"{command} --json out.json --write-inp out.inp --verify --csv out") == 0
    assert Path("out/nodes.csv").exists()
    assert "EPANET confirms" in capsys.readouterr().out
    assert json.loads(Path("out.json").read_text())["status"] == status
    assert run("simulate out.inp") == 0


@pytest.mark.parametrize(
    "command", [f"{SIZE} --min-pressure 90", "simulate town.inp --flow-limits choke.csv"]
)
def test_no_solution_is_status_3(command):
    assert run(f"{command} --json out.json") == 3
    assert json.loads(Path("out.json").read_text())["status"] == "infeasible"


def test_infeasibility_is_explained(capsys):
    assert run(f"{SIZE} --min-pressure 55 --hours 1,2 --quiet") == 3
    printed = capsys.readouterr()
    assert printed.out == "" and "junction B reaches at most" in printed.err
    assert "at hour 2 with the largest pipes; 55 m is required" in printed.err


@pytest.mark.parametrize(
    "command",
    [
        "simulate town.inp",
        f"{SIZE} --min-pressure 25",
        "valves town.inp --count 1 --min-pressure 25",
    ],
)
def test_every_command_plots(command):
    assert run(f"{command} --plot out.png") == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_an_earlier_result_starts_the_next_solve(capsys):
    assert run(f"{SIZE} --min-pressure 29 --json out.json") == 0
    first = json.loads(Path("out.json").read_text())["objective"]
    capsys.readouterr()
    assert run(f"{SIZE} --min-pressure 25 --start out.json --json out.json --workers 2") == 0
    assert json.loads(Path("out.json").read_text())["objective"] <= first
    assert "warning" not in capsys.readouterr().err
    assert run(f"{SIZE} --min-pressure 90 --start out.json --json out.json") == 3
    assert json.loads(Path("out.json").read_text())["status"] == "optimal"


def test_no_valve_replaces_the_table_of_an_earlier_run():
    Path("town.inp").write_text(TOWN.replace("PRV 30", "TCV 1"))
    for count, rows in ((1, 2), (0, 1)):
        assert run(f"valves town.inp --count {count} --min-pressure 25 --csv out") == 0
        assert len(Path("out/valves.csv").read_text().splitlines()) == rows


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("simulate missing.inp", "missing.inp"),
        ("simulate town.inp --hours noon", "noon"),
        ("simulate town.inp --outflow wagner", "service pressure"),
        ("simulate town.inp --json town.inp", "overwrite"),
        ("simulate town.inp --json nowhere/out.json", "folder does not exist"),
        (f"{SIZE} --min-pressure floor.csv --json floor.csv", "overwrite"),
        (f"{SIZE} --min-pressure 25 --write-inp sizes.csv", "overwrite"),
        (f"{SIZE} --min-pressure high", "--min-pressure"),
        (f"{SIZE} --min-pressure 25 --solver magic", "magic"),
        (f"{SIZE} --min-pressure 25 --solver wdn.hydraulic", "decides nothing"),
        (f"{SIZE} --min-pressure 25 --solver highs", "highs"),
        (f"{SIZE} --min-pressure 25 --start town.inp", "not JSON"),
        (f"{SIZE} --min-pressure 25 --csv .", "pipes.csv: --csv would overwrite"),
        (f"{SIZE} --min-pressure 25 --csv town.inp", "needs a folder"),
        (f"{SIZE} --min-pressure 25 --plot out.doc", ".png"),
        (f"{SIZE} --min-pressure 25 --workers 0", "--workers"),
        ("valves town.inp --count -1 --min-pressure 25", "-1"),
    ],
)
def test_bad_input_is_status_2(command, message, capsys):
    assert run(command) == 2
    assert message in capsys.readouterr().err
