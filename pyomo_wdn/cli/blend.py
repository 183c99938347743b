"""The `blend` command."""

import os
from pathlib import Path
from typing import Any

from pyomo_wdn.cli.commands import NO_SOLUTION, check_writable, solve
from pyomo_wdn.errors import InputError
from pyomo_wdn.io.supply import read_supply
from pyomo_wdn.problems.blending import supply_blending
from pyomo_wdn.report.blending import supply_solution
from pyomo_wdn.report.pictures import picture_format


def blend(arguments: Any) -> int:
    """Find the least-cost supply that meets limits on concentration."""
    _check_outputs(arguments)
    system = read_supply(arguments.folder)
    try:
        model = supply_blending(system)
    except InputError as error:
        raise InputError(f"{arguments.folder}: {error}") from None
    flags = {"--starts": ("starts", arguments.starts), "--workers": ("threads", arguments.workers)}
    if solve(model, arguments, flags) is None:
        return NO_SOLUTION
    found = supply_solution(model.supply)
    try:
        if arguments.json:
            found.to_json(arguments.json)
        if arguments.plot:
            found.plot(arguments.plot)
    finally:  # a file that cannot be written must not cost the result
        if not arguments.quiet:
            print(found)
    return 0


def _check_outputs(arguments: Any) -> None:
    check_writable(arguments.json, arguments.plot)
    if arguments.plot:
        picture_format(arguments.plot)
    if arguments.json:
        target, folder = Path(os.path.realpath(arguments.json)), os.path.realpath(arguments.folder)
        tables = ("sources.csv", "links.csv", "demands.csv")
        if (target.parent == Path(folder) and target.name.lower() in tables) or (
            arguments.plot and target == Path(os.path.realpath(arguments.plot))
        ):
            raise InputError(
                f"{arguments.json}: --json would overwrite another of this command's files"
            )
