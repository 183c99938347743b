"""The `pareto` command."""

from typing import Any

import numpy as np

from pyomo_wdn.cli.commands import NO_SOLUTION, read_network, solve, water_arguments
from pyomo_wdn.errors import InputError
from pyomo_wdn.io import tables
from pyomo_wdn.problems import network_expansion
from pyomo_wdn.report.extraction import solution
from pyomo_wdn.report.pictures import picture_format
from pyomo_wdn.solvers.pareto.front import Front


def pareto(arguments: Any) -> int:
    """Find the trade-offs between pressure, resilience and cost, with a proof."""
    if not arguments.epsilon >= 1e-6:
        raise InputError("--epsilon must be at least 1e-6")
    if arguments.plot:
        picture_format(arguments.plot)
    network = read_network(arguments)
    model = network_expansion(
        network,
        valves=arguments.valves and tables.read_valve_costs(arguments.valves, network),
        pipes=tables.read_candidate_pipes(arguments.new_pipes, network)
        if arguments.new_pipes
        else (),
        objectives=[name.strip().lower() for name in arguments.objectives.split(",")],
        **water_arguments(arguments, network),
    )
    results = solve(model, arguments, {"--epsilon": ("epsilon", arguments.epsilon)})
    if results is None:
        return NO_SOLUTION
    front = results.extra_info.front
    if arguments.json:
        front.to_json(arguments.json)
    if not arguments.quiet:
        print(_table(front, model))
    if arguments.plot:
        front.plot(arguments.plot)
    if arguments.write_inp:
        point = _most_balanced(front) if arguments.point is None else arguments.point
        front.load(point)
        solution(model).write_inp(arguments.write_inp)
        if not arguments.quiet:
            print(f"{arguments.write_inp} has point {point}")
    if arguments.verify:
        _verify(front, model)
    return 0


def _table(front: Front, model: Any) -> str:
    table, assets = front.points, []
    for point in table.index:
        front.load(point)
        blocks = {"valves": model.valves, "pipes": model.pipes}
        assets.append(
            {
                k: " ".join(n for n, z in b.installed.items() if z.value > 0.5)
                for k, b in blocks.items()
            }
        )
    for kind in ("valves", "pipes"):
        table[kind] = [installed[kind] or "-" for installed in assets]
    return str(table.to_string(float_format="{:,.6g}".format))


def _most_balanced(front: Front) -> int:
    """The point whose worst objective is least far from that objective's best."""
    spans = [high - low for low, high in front.ranges.values()]
    return int(((front._points - front._points.min(axis=0)) / spans).max(axis=1).argmin())


def _verify(front: Front, model: Any) -> None:
    verdicts = []
    for point in range(len(front)):
        front.load(point)
        verdicts.append(solution(model).verify())
        if not verdicts[-1]:
            print(f"point {point}: {verdicts[-1]}")
    worst = np.max([verdict.head_difference for verdict in verdicts])
    confirmed = sum(map(bool, verdicts))
    print(f"EPANET confirms {confirmed} of {len(front)} points, to {worst:.4f} m of head.")
