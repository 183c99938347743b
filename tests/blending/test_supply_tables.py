import json

import pandas
import pytest

import pyomo_wdn as wdn
from pyomo_wdn.cli import main
from tests.blending.systems import blend, solve

TABLES = {
    "sources": "source,node,concentration,cost,max_total\n$x$,A,400,1,4\n_plant,B,0,3,\n",
    "links": "link,from,to\na,A,C\nb,B,C\nspur,C,dry\n",
    "demands": "demand,node,period,flow,max_concentration\ntown,C,10,8,100\ntown,C,9,12,100\n",
}
COST = 4 + 3 * 16


@pytest.fixture
def folder(tmp_path):
    def write(**changed):
        for name, text in (TABLES | changed).items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        return tmp_path

    return write


def test_a_table_without_periods_applies_to_all(folder):
    system = wdn.read_supply(folder())
    assert system.periods == ["9", "10"]
    assert system.demands["town"].flow.tolist() == [12, 8]
    assert solve(blend(system)).incumbent_objective == pytest.approx(COST)


def test_data_frames(folder):
    frames = {name: pandas.read_csv(folder() / f"{name}.csv") for name in TABLES}
    frames["links"] = frames["links"].rename(columns=str.upper).set_index("LINK")
    assert solve(blend(wdn.read_supply(**frames))).incumbent_objective == pytest.approx(COST)
    frames["demands"].loc[1, "flow"] = None
    with pytest.raises(wdn.InputError, match="demands table, row 1: demand town: flow in period 9"):
        wdn.read_supply(folder(), demands=frames["demands"])


def test_a_spreadsheets_export(folder):
    text = "\ufeffPlan\n\nFlow (Mm3);Node;Demand;Max concentration\n10,0;C;town;100\n"
    assert solve(blend(folder(demands=text))).incumbent_objective == pytest.approx(25)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("links", "link,from,to\na,A,C\na,B,C", "line 3: link a is already given on line 2"),
        ("links", "link,from,to\na,A,A", "line 2: link a starts and ends at A"),
        ("links", "link,from,to\na,A,", "line 2: the cell under 'to' is empty"),
        ("links", "link,from,to,period\na,A,C,9", "line 2: link a has no row for period 10"),
        ("links", "link,from,to,period\na,A,C,9\na,B,C,10", "line 3: link a has B under 'from'"),
        ("links", "link,from,to,cost\na,A,C,", "line 2: link a: cost is missing"),
        ("links", "link,from,to,cost\na,A,C,low", "line 2: cost must be a finite number"),
        ("links", "link,from,to,min_flow,max_flow\na,A,C,2,1", "line 2: link a: min_flow is above"),
        ("links", "link,from,to,min_flow (l/s),max_flow (mgd)\na,A,C,1,2", "line 1: .*one unit"),
        ("demands", "demand,node,period,flow\nd,C,1,1\nd,C,2,-1", "line 3: .*not be negative"),
        ("demands", "demand,node\nd,C", "line 1: the header needs a column flow"),
    ],
)
def test_bad_tables(folder, name, text, message):
    with pytest.raises(wdn.InputError, match=f"{name}.csv, {message}"):
        wdn.read_supply(folder(**{name: text}))


def test_a_misspelt_node_draws_a_warning(folder):
    with pytest.warns(wdn.InputWarning, match="line 3: source _plant is at B"):
        wdn.read_supply(folder(links="link,from,to\na,A,C\nb,b,C\n"))


def test_the_solution(folder):
    m = blend(folder())
    with pytest.raises(wdn.ModelError, match="solve it first"):
        wdn.solution(m)
    solve(m)
    found = wdn.solution(m)
    assert found.sources.flow["$x$"].sum() == pytest.approx(4)
    assert found.nodes.concentration["C", 0] == pytest.approx(400 * found.links.flow["a", 0] / 12)
    assert found.nodes.concentration["dry"].isna().all()
    supply, _, convergence, _ = found.plot().axes
    assert [text.get_text() for text in supply.get_legend().get_texts()] == [r"\$x\$", "_plant"]
    assert sum(bar.get_height() for bar in supply.patches) == pytest.approx(20)
    assert convergence.lines[-1].get_ydata()[0] == found.bound


def test_the_command(folder, tmp_path, capsys):
    result, picture = tmp_path / "out.json", tmp_path / "out.png"
    options = ["--json", str(result), "--plot", str(picture), "--starts", "3", "--workers", "1"]
    assert main(["blend", str(folder()), *options]) == 0
    assert "$x$" in capsys.readouterr().out
    written = json.loads(result.read_text())
    assert (written["status"], written["objective"]) == ("optimal", pytest.approx(COST))
    assert written["nodes"]["dry"]["concentration"] == [None, None]
    assert sum(written["sources"]["$x$"]["flow"]) == pytest.approx(4)
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("changed", "options", "status", "message"),
    [
        ({"demands": "demand,node,flow\nfarm,Z,1"}, [], 3, "no source can reach demand farm"),
        ({"links": ""}, [], 2, "links.csv"),
        ({}, ["--plot", "out.doc"], 2, "must end in .png"),
        ({}, ["--solver", "wdn.global", "--starts", "2"], 2, "--starts"),
        ({}, ["--json", "{}/links.csv"], 2, "would overwrite"),
    ],
)
def test_the_commands_failures(folder, capsys, changed, options, status, message):
    path = str(folder(**changed))
    assert main(["blend", path, "--quiet", *(o.format(path) for o in options)]) == status
    assert message in capsys.readouterr().err
