"""The manual builds, and its samples run."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest

import pyomo_wdn as wdn
from pyomo_wdn.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FILES = {
    "sizes.csv": "diameter (mm),cost\n100,28\n150,41\n250,75\n",
    "mains.csv": "pipe\n1\n4\n9\n12\n",
    "valves.csv": "link,cost\n1,20000\n",
    "boundaries.csv": "pipe,cost\nB1,500\nB5,500\n",
    "region/sources.csv": "source,node,concentration,cost\nwell,A,400,1\nplant,B,20,3\n",
    "region/links.csv": "link,from,to\na,A,C\nb,B,C\n",
    "region/demands.csv": "demand,node,flow,max_concentration\ntown,C,10,150\n",
}


def samples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    wdn.write_inp(wdn.examples.town(), "town.inp")
    Path("region").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)


@pytest.mark.parametrize("page", [p for p in PAGES if samples(p, "python")], ids=lambda p: p.stem)
def test_python_samples_run(page, files, capsys):
    names = {"pyo": pyo, "wdn": wdn}
    for sample in samples(page, "python"):
        exec(compile(sample, str(page), "exec"), names)
    printed = capsys.readouterr().out
    assert "infeasible" not in printed and "NOT confirm" not in printed
    assert all(text in printed for text in samples(page, "text")[:1])


@pytest.mark.parametrize("page", [p for p in PAGES if samples(p, "shell")], ids=lambda p: p.stem)
def test_commands_run(page, files):
    for line in "".join(samples(page, "shell")).splitlines():
        assert main(shlex.split(line)[1:]) == 0, line


def test_the_manual_builds_without_a_broken_link(tmp_path):
    pytest.importorskip("mkdocs")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "benchmarks" / "index.html").exists()
