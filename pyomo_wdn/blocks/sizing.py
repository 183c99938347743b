"""Pipes whose diameters are chosen from a catalogue."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from math import pi
from typing import Any

import numpy as np
from pyomo.core import Binary, Expression, Set, UnitInterval, Var, value
from pyomo.core.expr.visitor import identify_variables

from pyomo_wdn.arrays import Floats
from pyomo_wdn.blocks.base import Limit, PartData, by_id, declare, rows, select
from pyomo_wdn.blocks.formulas import chosen_loss, signed_power, weighted
from pyomo_wdn.blocks.implied import doubts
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

    A mapping gives each pipe a catalogue of its own. Sizes then count through all their diameters,
    and `choice` is 0 for those that a pipe's catalogue lacks. `roughness`, one number or a mapping,
    is that of the new pipes; it overrides the catalogue's, which overrides the network's.
    """

    def build(  # type: ignore[override]
        self,
        *,
        water: Any,
        catalogue: Catalogue | Mapping[str, Catalogue],
        pipes: Iterable[str] | None = None,
        split: bool = False,
        roughness: Limit = None,
    ) -> None:
        self._attach(water)
        if pipes is None:
            pipes = list(catalogue) if isinstance(catalogue, Mapping) else water._existing_pipes()
        self._names = select(pipes, water.network.pipes, "pipes", "a pipe")
        # Copies, so that the curves stay those of the rows if `water.network` is edited.
        self._given = {name: replace(water.network.pipes[name]) for name in self._names}
        prices = self._read_catalogues(catalogue, roughness)
        self._optional = self.catalogue.diameters[0] == 0
        if self._optional and split:
            raise InputError("a pipe with a diameter of 0 among its sizes cannot be split")
        self.split = split
        self.pipes = Set(initialize=self._names, dimen=1)
        self.sizes = Set(initialize=range(len(self.catalogue)))
        self.choice = Var(self.pipes, self.sizes, domain=UnitInterval if split else Binary)
        for i, k in np.argwhere(~self._offered).tolist():
            self.choice[self._names[i], k].setub(0)
            self.choice[self._names[i], k].set_value(0)
        choices = {
            name: {k: self.choice[name, k] for k in np.flatnonzero(offered).tolist()}
            for name, offered in zip(self._names, self._offered, strict=True)
        }
        self.one_size = rows({name: sum(y.values()) == 1 for name, y in choices.items()})
        diameters = {name: _mean(self.catalogue.diameters, y) for name, y in choices.items()}
        self.diameter = Expression(self.pipes, initialize=diameters)
        costs = prices * np.array([water.network.pipes[n].length for n in self._names])[:, None]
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

    def _read_catalogues(self, given: Any, roughness: Limit) -> Floats:
        """Set the tables by pipe and size, and return the unit costs."""
        self._row = {name: i for i, name in enumerate(self._names)}
        if isinstance(given, Mapping) and given:
            select(given, self.water.network.pipes, "catalogue", "a pipe")
            own: dict[str, Any] = {name: given.get(name) for name in self._names}
            for name, catalogue in own.items():
                if not isinstance(catalogue, Catalogue):
                    raise InputError(f"pipe {name!r} needs a Catalogue, not {catalogue!r}")
            self.catalogue = Catalogue.union(own.values() or given.values())
        elif isinstance(given, Catalogue):
            self.catalogue, own = given, dict.fromkeys(self._names, given)
        else:
            raise InputError(f"`catalogue` must be a Catalogue or one for each pipe, not {given!r}")
        stated = by_id(roughness, self._names, "roughness", "a sized pipe")
        shape = len(own), len(self.catalogue)
        self._offered, prices, self._roughness = np.zeros(shape, bool), *np.zeros((2, *shape))
        darcy = self.water.network.options.headloss == "D-W"
        for i, (name, catalogue) in enumerate(own.items()):
            sizes = np.searchsorted(self.catalogue.diameters, catalogue.diameters)
            self._offered[i, sizes], prices[i, sizes] = True, catalogue.costs
            self._roughness[i] = stated.get(name, self.water.network.pipes[name].roughness)
            if catalogue.roughness is not None and name not in stated:
                self._roughness[i, sizes] = catalogue.roughness
            built = self._roughness[i, sizes][np.array(catalogue.diameters) > 0]
            if built.min() < 0 or (built.min() == 0 and not darcy):
                raise InputError(f"the roughness of pipe {name!r} must be positive")
        return prices

    def _curves(self, names: list[str], sizes: Any) -> LossCurves:
        """The loss curves of pipes in built sizes; the two arguments broadcast."""
        pipes = [self._given[name] for name in names]
        return self.water._law.curves(
            [pipe.length for pipe in pipes],
            np.take(self.catalogue.diameters, sizes),
            self._roughness[np.array([self._row[name] for name in names], int), sizes],
            [pipe.minor_loss for pipe in pipes],
        )

    def _roughness_of(self, name: str, size: int) -> float:
        return float(self._roughness[self._row[name], size])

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

    def _built_of(self, name: str) -> list[int]:
        return [k for k in self._built if self._offered[self._row[name], k]]

    def _add_laws(self, keys: list[tuple[str, int]], choices: dict[str, dict[int, Any]]) -> None:
        water = self.water
        optional = [key for key in keys if self._optional and 0 in choices[key[0]]]
        self.apart = Var(optional, initialize=0.0)
        sizes = {name: self._built_of(name) for name in self._names}
        curves = {name: self._curves([name], built) for name, built in sizes.items()}
        laws = {}
        for key in keys:
            built = [choices[key[0]][k] for k in sizes[key[0]]]
            loss = chosen_loss(curves[key[0]], built, water.flow[key], self._known)
            laws[key] = water.drop[key] == (loss + self.apart[key] if key in self.apart else loss)
        self.law = rows(laws)
        self.absent = rows({k: choices[k[0]][0] * water.flow[k] == 0 for k in optional})
        self.joined = rows({k: (1 - choices[k[0]][0]) * self.apart[k] == 0 for k in optional})

    def _add_velocity_limits(
        self, keys: list[tuple[str, int]], choices: dict[str, dict[int, Any]]
    ) -> None:
        limits: dict[tuple[Any, ...], Any] = {}
        for name, t in keys:
            speed, flow = self.water._max_velocity[name], self.water.flow[name, t]
            capacities = [speed * pi / 4 * diameter**2 for diameter in self.catalogue.diameters]
            for sign in (1, -1):
                # Size −1 is the mean. In a split pipe, every size in use must carry the whole flow.
                key = (name, -1, sign, t) if self.split else (name, sign, t)
                limits[key] = sign * flow <= _mean(capacities, choices[name])
                for k, y in choices[name].items() if self.split else ():
                    limits[name, k, sign, t] = y * (sign * flow - capacities[k]) <= 0
        self.velocity = rows(limits)

    def _implied_rows(self) -> Iterator[Any]:
        """A sized pipe and the given pipes beside it act as one sized pipe, whose hull is far
        tighter than theirs apart: an unbuilt share could else carry the fall of a built one."""
        water, pipes = self.water, self.water.network.pipes
        beside: dict[frozenset[str], list[str]] = {}
        for name in water.pipes._own(water.pipes._names):
            beside.setdefault(frozenset((pipes[name].start, pipes[name].end)), []).append(name)
        ends = {name: frozenset((pipes[name].start, pipes[name].end)) for name in self._names}
        paired = [name for name in self._own(self._names) if ends[name] in beside]
        for t in water.periods if paired else ():
            unsure, usable = doubts(water, t).links, water._periods[t].usable

            def is_plain(name: str, t: int = t, unsure: Any = unsure, usable: Any = usable) -> bool:
                drop = list(identify_variables(water.drop[name, t]))
                return name not in unsure and len(drop) == 2 and usable[water._position[name]]

            for name in filter(is_plain, paired):
                yield from self._in_parallel(name, list(filter(is_plain, beside[ends[name]])), t)

    def _in_parallel(self, name: str, others: list[str], t: int) -> Iterator[Any]:
        water, pipes, built = self.water, self.water.network.pipes, self._built_of(name)
        own = self._curves([name], built)
        given = water.pipes._curves.take([water._position[other] for other in others])
        mixed = any(c.reynolds is not None or (c.quadratic + c.linear).any() for c in (own, given))
        sizes = np.flatnonzero(self._offered[self._row[name]]).tolist()
        choices = {k: self.choice[name, k] for k in sizes}
        if mixed or not others or not all(y.is_integer() for y in choices.values()):
            return
        conveyance = np.full(len(self.catalogue), (given.resistance ** (-1 / own.exponent)).sum())
        conveyance[built] += own.resistance ** (-1 / own.exponent)
        signs = [1 if pipes[other].start == pipes[name].start else -1 for other in others]
        flow = weighted([1, *signs], [water.flow[link, t] for link in (name, *others)])
        resistance = _mean((conveyance**-own.exponent).tolist(), choices)
        yield water.drop[name, t] - resistance * signed_power(flow, own.exponent)

    def _link_laws(self, t: int) -> Iterator[LinkLaw]:
        curves = self._curves(self._names, np.array(self._built)[:, None])
        offered = self._offered.T[self._built]

        def least(flow: Floats) -> Floats:
            return np.array(curves.evaluate(flow)[0].min(axis=0, where=offered, initial=np.inf))

        def most(flow: Floats) -> Floats:
            return np.array(curves.evaluate(flow)[0].max(axis=0, where=offered, initial=0.0))

        links = np.array([self.water._position[name] for name in self._names], int)
        yield LinkLaw(links, least, most)

    def _state(self) -> list[Any]:
        return list(self.apart.values())

    def _complete(self, t: int) -> Iterator[tuple[Any, float]]:
        for name in self._names:
            if (name, t) in self.apart:
                absent = self.choice[name, 0].value > 0.5
                yield self.apart[name, t], value(self.water.drop[name, t]) if absent else 0.0


def _mean(by_size: Sequence[float], choices: dict[int, Any]) -> Any:
    return weighted([by_size[k] for k in choices], list(choices.values()))


SizedPipes = declare(SizedPipesData, "SizedPipes")
