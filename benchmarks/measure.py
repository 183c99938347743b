"""Running one job at a time, each in a fresh process on one core, and tabulating the results."""

import multiprocessing
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from math import isnan, nan
from pathlib import Path
from time import perf_counter
from typing import Any

import pyomo.environ  # noqa: F401 (registers SCIP)
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_wdn as wdn

SCIP = {
    # A long log would fill the pipe through which Pyomo reads it.
    "display/verblevel": 0,
    # The METIS in SCIP's wheel can corrupt the heap and hang, so its Ipopt orders by QAMD.
    "nlpi/ipopt/optfile": str(Path(__file__).with_name("ipopt.opt")),
}
PATIENCE = 900.0  # seconds, beyond which a job has hung
OVERTIME = 120.0  # seconds past its limit, for a peer


@dataclass
class Measured:
    """A solve's wall time, without building the model, and its process's peak memory."""

    seconds: float
    objective: float | None = None
    bound: float | None = None
    proven: bool = False
    confirmed: bool | None = None
    megabytes: float = 0.0
    note: str = ""
    trace: Sequence[
        tuple[float, float, float]
    ] = ()  # seconds, objective and bound, from our solvers

    @property
    def gap(self) -> float:
        if self.objective is None or self.bound is None:
            return float("inf")
        return abs(self.objective - self.bound) / abs(self.objective)

    def times_faster(self, peer: "Measured") -> str:
        """Where neither has a proof, the ratio of the gaps says more than that of the times."""
        if self.proven:
            ratio = peer.seconds / self.seconds
            return f"{'' if peer.proven else 'over '}{ratio:,.{int(ratio < 10)}f}"
        if peer.proven or peer.gap == float("inf"):
            return f"under {peer.seconds / self.seconds:.1f}" if peer.proven else ""
        return f"gap {peer.gap / self.gap:.1f} times smaller"

    def cells(self, digits: int = 0) -> list[str]:
        """Objective, bound, gap, seconds and memory."""
        figures = [
            "none" if v is None else f"{v:,.{digits}f}" for v in (self.objective, self.bound)
        ]
        gap = f"{self.gap:.2%}" if self.gap < float("inf") else ""
        memory = "" if isnan(self.megabytes) else f"{self.megabytes:.0f}"
        return [*figures, gap, f"{self.seconds:.2f}", memory]


def peak_megabytes() -> float:
    if sys.platform == "win32":
        return nan
    if sys.platform == "linux":  # getrusage would count the memory of the parent before the fork
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e3
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def solve(
    model: Any, solver: str, limit: float, gap: float = 1e-4, verify: bool = False, **options: Any
) -> Measured:
    options |= {"solver_options": SCIP} if solver == "scip_direct" else {}
    chosen = SolverFactory(solver)  # which imports its code
    started = perf_counter()
    results = chosen.solve(
        model,
        time_limit=limit,
        rel_gap=gap,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
        **options,
    )
    bound = results.objective_bound
    found = Measured(
        perf_counter() - started, results.incumbent_objective, megabytes=peak_megabytes()
    )
    found.bound = bound if bound is not None and abs(bound) < 1e19 else None
    found.trace = getattr(getattr(results.solution_loader, "outcome", None), "summary", found).trace
    found.proven = found.gap <= 1.01 * gap
    if found.objective is not None:
        results.solution_loader.load_vars()
        found.confirmed = bool(wdn.solution(model).verify()) if verify else None
    return found


def _quietly(job: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    warnings.simplefilter("ignore", wdn.InputWarning)
    return job(*arguments)


def alone(job: Callable[..., Any], *arguments: Any, patience: float = PATIENCE) -> Any:
    """The result of a module-level function, run in a new process while this one waits."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    print(
        f"  {job.__name__} {' '.join(map(str, arguments[1:]))}", file=sys.stderr, end="", flush=True
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        future = pool.submit(_quietly, job, arguments)
        if not wait([future], patience).done:
            for process in multiprocessing.active_children():
                process.kill()
        found = future.result()
    print(f": {', '.join(found.cells(3))}" if isinstance(found, Measured) else "", file=sys.stderr)
    return found


def peer(job: Callable[..., Measured], *arguments: Any, limit: float) -> Measured:
    """A job whose last argument is its time limit. If it crashes or hangs, that is its result."""
    started = perf_counter()
    try:
        return alone(job, *arguments, limit, patience=limit + OVERTIME)
    except BrokenProcessPool:
        print(": no answer", file=sys.stderr)
        return Measured(perf_counter() - started, megabytes=nan, note="crashed or hung")


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
