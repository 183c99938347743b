"""Installed outside the checkout, the command runs."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_wdn as wdn
from tests.hydraulics.small_networks import line

ROOT = Path(__file__).resolve().parents[1]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_the_installed_command_sizes_a_network(source, tmp_path):
    copy, target, pip = tmp_path / "copy", tmp_path / "site", (sys.executable, "-m", "pip")
    shutil.copytree(ROOT / "pyomo_wdn", copy / "pyomo_wdn", ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", "-w", tmp_path, copy)
        package = next(tmp_path.glob("*.whl"))
    else:
        git = ("git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.org")
        for step in (["init"], ["add", "."], ["commit", "-m", "Copy"]):
            run(*git, *step)
        package = f"git+{copy.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", target, package)
    wdn.write_inp(line(0.01), tmp_path / "line.inp")
    (tmp_path / "sizes.csv").write_text("diameter (mm),cost\n80,20\n150,55\n")
    outside = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(target)}}
    where = run(sys.executable, "-c", "import pyomo_wdn; print(pyomo_wdn.__file__)", **outside)
    assert where.startswith(str(target))
    arguments = ("size", "line.inp", "--catalogue", "sizes.csv", "--min-pressure", "50")
    assert "objective 27,500" in run(target / "bin" / "pyomo-wdn", *arguments, **outside)
