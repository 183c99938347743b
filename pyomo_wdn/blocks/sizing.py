"""Pipes whose diameters are chosen from a catalogue."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from math import pi
from typing import Any

import numpy as np
from pyomo.core import Binary, Expression, Set, UnitInterval, Var, value

from pyomo_wdn.arrays import Floats
from pyomo_wdn.blocks.base import PartData, declare, rows, select
from pyomo_wdn.blocks.formulas import chosen_loss, weighted
from pyomo_wdn.errors import InputError
from pyomo_wdn.network.bounds import LinkLaw
from pyomo_wdn.network.catalogue import Catalogue
from pyomo_wdn.network.headloss import LossCurves


class SizedPipesData(PartData):
    """Each of the `pipes`, by default all, takes one size of the `catalogue`.

        Σ choice[pipe, size] = 1                                         `one_size`
        drop = Σ choice[pipe, size] · loss[size](flow)                   `law`
        |flow| ≤ Σ choice[pipe, size] · max_velocity · πD²/4             `velocity`
        cost = Σ length · unit cost[size] · choice[pipe, size]

    Sizes count from 0, smallest first. A pipe of diameter 0 is not built: it carries nothing
    (`absent`), and only then may its ends differ by the head `apart` (`joined`). With `split`,
    `choice` is the share of the pipe's length in that size, and `diameter` their mean.
    """

    def build(  # type: ignore[override]
        self,
        *,
        water: Any,
        catalogue: Catalogue,
        pipes: Iterable[str] | None = None,
        split: bool = False,
    ) -> None:
        self._attach(water)
        if not isinstance(catalogue, Catalogue):
            raise InputError(f"`catalogue` must be a Catalogue, not {catalogue!r}")
        self._names = select(
            water._existing_pipes() if pipes is None else pipes,
            water.network.pipes,
            "pipes",
            "a pipe",
        )
        self._optional = catalogue.diameters[0] == 0
        if self._optional and (split or len(catalogue) == 1):
            raise InputError("a diameter of 0 needs other sizes beside it, and cannot be split")
        self.catalogue, self.split = catalogue, split
        self.pipes = Set(initialize=self._names, dimen=1)
        self.sizes = Set(initialize=range(len(catalogue)))
        self.choice = Var(self.pipes, self.sizes, domain=UnitInterval if split else Binary)
        choices = {name: [self.choice[name, k] for k in self.sizes] for name in self._names}
        self.one_size = rows({name: sum(y) == 1 for name, y in choices.items()})
        diameters = {name: weighted(catalogue.diameters, y) for name, y in choices.items()}
        self.diameter = Expression(self.pipes, initialize=diameters)
        costs = np.outer([water.network.pipes[n].length for n in self._names], catalogue.costs)
        self.cost = Expression(expr=weighted(costs.ravel().tolist(), list(self.choice.values())))

        keys = [(name, t) for name in self._names for t in water.periods]
        self._add_laws(keys, choices)
        self._add_velocity_limits([k for k in keys if k[0] in water._max_velocity], choices)
        self._seal(self.law, self.absent, self.joined)
        self._seal(self.one_size, self.choice, by_period=False)
        water.take_over(self, links=self._names)
        for key, row in water.velocity.items():
            if key[0] in choices:
                row.deactivate()

    def _curves(self, names: list[str], sizes: Any) -> LossCurves:
        """The loss curves of pipes in built sizes; the two arguments broadcast."""
        pipes, catalogue = [self.water.network.pipes[name] for name in names], self.catalogue
        roughness = [pipe.roughness for pipe in pipes]
        return self.water._law.curves(
            [pipe.length for pipe in pipes],
            np.take(catalogue.diameters, sizes),
            roughness if catalogue.roughness is None else np.take(catalogue.roughness, sizes),
            [pipe.minor_loss for pipe in pipes],
        )

    def _roughness_of(self, name: str, size: int) -> float:
        given = self.catalogue.roughness
        return float(self.water.network.pipes[name].roughness if given is None else given[size])

    def _options(self) -> LossCurves:
        """A curve for each choice. That of a pipe not built is the smallest size's."""
        names = [name for name in self._names for _ in self.sizes]
        return self._curves(
            names, np.maximum(np.tile(list(self.sizes), len(self._names)), self._optional)
        )

    def _blend(self, shares: Floats) -> LossCurves:
        """Each pipe's curve for given shares of its sizes; under Darcy-Weisbach, the main one's."""
        options = self._options()
        main = options.take(shares.argmax(axis=1) + shares.shape[1] * np.arange(len(shares)))
        if options.reynolds is not None:
            return main
        means = {
            name: (getattr(options, name).reshape(shares.shape) * shares).sum(axis=1)
            for name in ("resistance", "quadratic", "linear")
        }
        return replace(main, **means)

    @property
    def _built(self) -> list[int]:
        return list(range(self._optional, len(self.catalogue)))

    def _add_laws(self, keys: list[tuple[str, int]], choices: dict[str, list[Any]]) -> None:
        water, optional = self.water, keys if self._optional else []
        self.apart = Var(optional, initialize=0.0)
        curves = {name: self._curves([name], self._built) for name in self._names}
        laws = {}
        for key in keys:
            built = choices[key[0]][self._optional :]
            loss = chosen_loss(curves[key[0]], built, water.flow[key], self._known)
            laws[key] = water.drop[key] == (loss + self.apart[key] if self._optional else loss)
        self.law = rows(laws)
        self.absent = rows({k: choices[k[0]][0] * water.flow[k] == 0 for k in optional})
        self.joined = rows({k: (1 - choices[k[0]][0]) * self.apart[k] == 0 for k in optional})

    def _add_velocity_limits(
        self, keys: list[tuple[str, int]], choices: dict[str, list[Any]]
    ) -> None:
        limits: dict[tuple[Any, ...], Any] = {}
        for name, t in keys:
            speed, flow = self.water._max_velocity[name], self.water.flow[name, t]
            capacities = [speed * pi / 4 * diameter**2 for diameter in self.catalogue.diameters]
            for sign in (1, -1):
                if self.split:  # every size in use must carry the whole flow
                    for k, (y, most) in enumerate(zip(choices[name], capacities, strict=True)):
                        limits[name, k, sign, t] = y * (sign * flow - most) <= 0
                else:
                    limits[name, sign, t] = sign * flow <= weighted(capacities, choices[name])
        self.velocity = rows(limits)

    def _link_laws(self, t: int) -> Iterator[LinkLaw]:
        curves = self._curves(self._names, np.array(self._built)[:, None])

        def least(flow: Floats) -> Floats:
            return np.array(curves.evaluate(flow)[0].min(axis=0))

        def most(flow: Floats) -> Floats:
            return np.array(curves.evaluate(flow)[0].max(axis=0))

        links = np.array([self.water._position[name] for name in self._names], int)
        yield LinkLaw(links, least, most)

    def _state(self) -> list[Any]:
        return list(self.apart.values())

    def _complete(self, t: int) -> Iterator[tuple[Any, float]]:
        for name in self._names:
            if (name, t) in self.apart:
                absent = self.choice[name, 0].value > 0.5
                yield self.apart[name, t], value(self.water.drop[name, t]) if absent else 0.0


SizedPipes = declare(SizedPipesData, "SizedPipes")
