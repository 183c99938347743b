"""The commercial pipe sizes that a design chooses from."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

from pyomo_wdn.errors import InputError


@dataclass(frozen=True, init=False)
class Catalogue:
    """Diameters in m and their costs per m, sorted smallest first. Diameter 0 means "not built".

    `roughness`, where given, replaces a pipe's own when that size is chosen, and is in the same
    unit as `Pipe.roughness`.
    """

    diameters: tuple[float, ...]
    costs: tuple[float, ...]
    roughness: tuple[float, ...] | None

    def __init__(
        self,
        diameters: Iterable[float],
        costs: Iterable[float],
        roughness: Iterable[float] | None = None,
    ) -> None:
        sizes = _column(diameters, "diameters")
        if not any(sizes):
            raise InputError("a catalogue needs at least one diameter above zero")
        for smaller, larger in pairwise(sorted(sizes)):
            if smaller == larger:
                raise InputError(f"the catalogue lists the diameter {larger:g} m twice")
        order = sorted(range(len(sizes)), key=sizes.__getitem__)

        def by_size(values: Iterable[float], name: str) -> tuple[float, ...]:
            column = _column(values, name)
            if len(column) != len(sizes):
                raise InputError(
                    f"the catalogue has {len(sizes)} diameters but {len(column)} {name}"
                )
            return tuple(column[size] for size in order)

        object.__setattr__(self, "diameters", tuple(sorted(sizes)))
        object.__setattr__(self, "costs", by_size(costs, "costs"))
        object.__setattr__(
            self, "roughness", None if roughness is None else by_size(roughness, "roughness values")
        )

    @classmethod
    def union(cls, catalogues: Iterable["Catalogue"]) -> "Catalogue":
        """Every diameter that one of them offers, at its lowest cost."""
        offers = (offer for c in catalogues for offer in zip(c.diameters, c.costs, strict=True))
        lowest = dict(sorted(offers, reverse=True))
        return cls(lowest, lowest.values())

    def __len__(self) -> int:
        return len(self.diameters)


def _column(values: Iterable[float], name: str) -> list[float]:
    try:
        column = [float(value) for value in values]
    except (TypeError, ValueError):
        raise InputError(f"the catalogue's {name} must be a sequence of numbers") from None
    for value in column:
        if not 0 <= value < math.inf:
            raise InputError(f"the catalogue's {name} must be finite and not negative: {value}")
    return column
