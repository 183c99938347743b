"""A solution in a few lines of plain text."""

from typing import TYPE_CHECKING

import numpy as np

from pyomo_wdn.network.graph import listing

if TYPE_CHECKING:
    from pyomo_wdn.report.solution import Solution


def describe(solution: "Solution") -> str:
    design, lines = solution._design, [str(solution._summary)]
    if design.diameters:
        width = max(4, *map(len, design.diameters))
        lines += ["", f"{'pipe':<{width}}  diameter (mm)  length (m)"]
        lines += [
            f"{name:<{width}}  {f'{1000 * s.diameter:.1f}' if s.diameter else 'not built':>13}"
            f"  {s.length:10.1f}"
            for name, segments in design.diameters.items()
            for s in segments
        ]
    if design.valves is not None:
        lines += ["", "valves:" if design.valves else "valves: none"]
        for name, valve in design.valves.items():
            link, low, high = (
                solution._network.links[name],
                min(valve.headloss),
                max(valve.headloss),
            )
            ends = " to ".join((link.start, link.end)[:: valve.direction])
            loss = f"{low:.2f}" if high - low < 0.005 else f"{low:.2f} to {high:.2f}"
            lines.append(f"  link {name}, from {ends}, loses {loss} m")
    if design.candidates is not None:
        lines += ["", f"pipes installed: {listing(solution.pipes, 100) or 'none'}"]
    pressure, junctions = solution._pressure, list(solution._network.junctions)
    if pressure.size:
        lines.append("")
        for word, position in (("lowest", pressure.argmin()), ("highest", pressure.argmax())):
            j, t = np.unravel_index(position, pressure.shape)
            when = f", hour {solution._loadings[t].hour:g}" if pressure.shape[1] > 1 else ""
            lines.append(f"{word} pressure {pressure[j, t]:.2f} m at junction {junctions[j]}{when}")
    return "\n".join(lines)
