"""The critical circuit of a six-storey hospital, from the figures of Silva-Afonso (2001)."""

from itertools import pairwise
from typing import Any

from pyomo_wdn.network.building import BuildingPipe

_NODES = (*"ABCDEFGHIJKLMNOPQRSTU", "shower")
_LENGTHS = (30, *[3.7] * 6, 3.5, *[4] * 7, 0.5, 1.5, 3, 0.6, 1, 0.95)
_FLOWS = (  # L/s
    *(4.41, 4.41, 3.97, 3.48, 2.92, 2.24, 1.26, 1.24, 1.16, 1.09, 0.99),
    *(0.91, 0.71, 0.59, 0.38, 0.38, 0.38, 0.25, 0.25, 0.15, 0.15),
)
_MILLIMETRES = (13.8, 16.6, 20.6, 26.4, 33.0, 39.6, 51.6, 60.3, 72.1, 84.9, 104.0)


def hospital() -> dict[str, Any]:
    """The arguments of `BuildingPiping`. The least cost is 2,713.93, or 2,726.08 in standard sizes.

    The 21 stainless-steel pipes may lose 4.6 m in all. H-I and P-Q have a globe valve.
    """
    pipes = {
        f"{start}-{end}": BuildingPipe(start, end, length, flow / 1000, int(start in ("H", "P")))
        for (start, end), length, flow in zip(pairwise(_NODES), _LENGTHS, _FLOWS, strict=True)
    }
    return {
        "pipes": pipes,
        "available_head": 4.6,
        "pipe_cost": (-4.5, 873, -3200),
        "valve_cost": (21.3, -2200, 80_500, -450_000),
        "sizes": [size / 1000 for size in _MILLIMETRES],
        "max_velocity": {name: 2.0 if name == "A-B" else 1.5 for name in pipes},
        "comfort": True,
    }
