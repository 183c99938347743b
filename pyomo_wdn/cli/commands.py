"""The commands. Each returns its exit status."""

import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

from pyomo_wdn import hydraulics
from pyomo_wdn.errors import BackendError, InputError
from pyomo_wdn.io import tables
from pyomo_wdn.io.epanet import require_epanet
from pyomo_wdn.io.inp import read_inp
from pyomo_wdn.network.graph import listing
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.outflow import pressure_demand
from pyomo_wdn.network.units import parse_pressure
from pyomo_wdn.problems import pipe_sizing, valve_placement
from pyomo_wdn.report.extraction import simulated, solution
from pyomo_wdn.report.solution import Solution, summary_json
from pyomo_wdn.solvers.base import Solver
from pyomo_wdn.solvers.run import Status, Summary, last_summary

NO_SOLUTION = 3


def simulate(arguments: Any) -> int:
    """Solve the steady state of each period."""
    network = read_network(arguments)
    minimum = _pressures(arguments.min_pressure, "--min-pressure", network)
    service = _pressures(arguments.service_pressure, "--service-pressure", network)
    limits = arguments.flow_limits and tables.read_flow_limits(arguments.flow_limits, network)
    try:
        result = hydraulics.simulate(
            network,
            hours=_hours(arguments, network),
            demand_factor=arguments.demand_factor,
            flow_limits=limits,
            outflow=arguments.outflow,
            minimum=minimum,
            service=service,
        )
    except hydraulics.NoSteadyState as error:
        status: Status = "infeasible" if error.proven else "no_solution"
        return _fail(Summary(status, message=str(error)), arguments)
    except InputError as error:
        raise InputError(f"{arguments.network}: {error}") from None
    relation = pressure_demand(network, arguments.outflow, minimum, service)
    _report(simulated(network, result, relation, list(limits or ())), arguments)
    if not arguments.quiet:
        for (name, t), loss in result.multiplier.items() if limits else ():
            if name in limits and loss:
                need = "a pump head" if result.pump_head[name, t] else "a valve loss"
                print(f"the limit on link {name} takes {need} of {abs(loss):.3f} m in period {t}")
        if floating := dict.fromkeys(name for names in result.non_unique_heads for name in names):
            print(f"the head is not unique at {listing(floating)}")
    return 0


def size(arguments: Any) -> int:
    """Find the pipe diameters of least cost."""
    network = read_network(arguments)
    catalogue = tables.read_catalogue(arguments.catalogue, network)
    pipes = tables.read_ids(arguments.pipes, "pipe", network) if arguments.pipes else None
    water = water_arguments(arguments, network)
    return _optimise(
        pipe_sizing(network, catalogue, pipes=pipes, split=arguments.split, **water), arguments
    )


def valves(arguments: Any) -> int:
    """Place and set pressure valves for the least average zone pressure."""
    network = read_network(arguments)
    links = list(tables.read_valve_costs(arguments.valves, network)) if arguments.valves else None
    water = water_arguments(arguments, network)
    return _optimise(valve_placement(network, arguments.count, links=links, **water), arguments)


def check_writable(*paths: str | None) -> None:
    for path in filter(None, paths):
        if Path(path).is_dir() or not Path(path).parent.is_dir():
            cause = "it is a folder" if Path(path).is_dir() else "its folder does not exist"
            raise InputError(f"{path}: cannot write the file: {cause}")


def read_network(arguments: Any) -> Network:
    """Read the network, once it is clear that the results can be delivered."""
    check_writable(arguments.json, arguments.write_inp, vars(arguments).get("plot"))
    lists = ("catalogue", "pipes", "valves", "new_pipes", "flow_limits")
    limits = ("min_pressure", "max_pressure", "service_pressure")
    # Writing the design into the network's own file is a reasonable wish.
    for flag, output, others in (
        ("--json", arguments.json, (*lists, *limits, "network", "write_inp")),
        ("--write-inp", arguments.write_inp, (*lists, *limits)),
    ):
        paths = map(os.path.realpath, filter(None, map(vars(arguments).get, others)))
        if output and os.path.realpath(output) in paths:
            raise InputError(f"{output}: {flag} would overwrite another of this command's files")
    if arguments.verify:
        require_epanet()
    return read_inp(arguments.network)


def _hours(arguments: Any, network: Network) -> list[float]:
    """With `all`, each pattern step of the run, but not a last that repeats the first."""
    if arguments.hours is not None:
        return list(arguments.hours)
    options = network.options
    step = options.pattern_step or 3600.0
    cycle = step * max(map(len, network.patterns.values()), default=1)
    times = np.arange(0, (options.duration or cycle - step) + 1, step)
    if len(times) > 1 and times[-1] % cycle == 0:
        times = times[:-1]
    return list((times / 3600).tolist())


def _pressures(text: str | None, flag: str, network: Network) -> float | dict[str, float] | None:
    if text is None:
        return None
    try:
        return parse_pressure(text)
    except InputError as error:
        if not (Path(text).exists() or text.lower().endswith((".csv", ".txt", ".tsv"))):
            raise InputError(f"{flag}: {error}; nor is there such a file") from None
    return tables.read_pressures(text, network)


def water_arguments(arguments: Any, network: Network) -> dict[str, Any]:
    return {
        "hours": _hours(arguments, network),
        "min_pressure": _pressures(arguments.min_pressure, "--min-pressure", network),
        "max_pressure": _pressures(arguments.max_pressure, "--max-pressure", network),
        "max_velocity": arguments.max_velocity,
    }


def _optimise(model: Any, arguments: Any) -> int:
    if solve(model, arguments, {}) is None:
        return NO_SOLUTION
    _report(solution(model), arguments)
    return 0


def solve(model: Any, arguments: Any, flags: dict[str, tuple[str, Any]]) -> Any:
    """Load the chosen solver's solution and return its results, or report that it has none.

    `flags` holds, by flag, a solver's option and its value or None.
    """
    import pyomo.environ  # noqa: F401 (registers other solvers)

    name = arguments.solver
    if name not in SolverFactory:
        raise InputError(f"--solver: {name!r} is not one of {', '.join(sorted(SolverFactory))}")
    solver = SolverFactory(name)
    if not solver.available():
        raise BackendError(f"the solver {name} is not installed")
    given = {"rel_gap": arguments.gap} if "rel_gap" in solver.config and "gap" in arguments else {}
    if name.startswith("scip"):
        # SCIP keeps the interpreter's lock, so a long log fills Pyomo's pipe and it waits forever.
        given["solver_options"] = {"display/verblevel": 0}
    for flag, (option, setting) in {"--seed": ("seed", arguments.seed), **flags}.items():
        if setting is not None:
            if option not in solver.config:
                raise InputError(f"{flag}: the solver {name} has no {option}")
            given[option] = setting
    try:
        results = solver.solve(
            model,
            tee=not arguments.quiet,
            time_limit=arguments.time_limit,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            **given,
        )
    except Exception as error:  # other solvers refuse a model with errors of their own kinds
        if isinstance(solver, Solver):
            raise
        raise BackendError(f"the solver {name} failed: {error}") from None
    if not isinstance(solver, Solver):
        last_summary[model] = _foreign_summary(results)
    if last_summary[model].status in ("infeasible", "no_solution"):
        _fail(last_summary[model], arguments)
        return None
    results.solution_loader.load_vars()
    if not arguments.quiet:
        print()
    return results


def _foreign_summary(results: Any) -> Summary:
    status: Status = "no_solution"
    bound = results.objective_bound
    if results.solution_status in (SolutionStatus.optimal, SolutionStatus.feasible):
        proven = results.solution_status == SolutionStatus.optimal and bound is not None
        status = "optimal" if proven else "feasible"
    elif results.termination_condition == TerminationCondition.provenInfeasible:
        status = "infeasible"
    objective = results.incumbent_objective if status in ("optimal", "feasible") else None
    bound = bound if bound is not None and abs(bound) < 1e20 else None
    return Summary(status, objective=objective, bound=bound, seconds=results.timing_info.wall_time)


def _fail(summary: Summary, arguments: Any) -> int:
    if arguments.json:
        summary_json(summary, arguments.json, {})
    print(f"pyomo-wdn: {summary}", file=sys.stderr)
    return NO_SOLUTION


def _report(found: Solution, arguments: Any) -> None:
    if arguments.json:
        found.to_json(arguments.json)
    try:
        if arguments.write_inp:
            found.write_inp(arguments.write_inp)
    finally:  # a file that cannot be written must not cost the result
        if not arguments.quiet:
            print(found)
    if arguments.verify:
        print(found.verify())
