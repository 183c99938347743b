"""What the blocks share: keyword arguments, and a record of the rows they wrote.

Solvers read the model's algebra. What a block knows besides is only a hint, and counts only for
the links and junctions whose rows are still active and as the block wrote them.
"""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from math import isfinite
from numbers import Real
from typing import TYPE_CHECKING, Any

from pyomo.common.gc_manager import PauseGC
from pyomo.core import ConcreteModel, Constraint, Set, Var
from pyomo.core.base.block import BlockData, CustomBlock, declare_custom_block

from pyomo_wdn.algebra.expressions import Known
from pyomo_wdn.arrays import Floats
from pyomo_wdn.errors import InputError
from pyomo_wdn.network.bounds import LinkLaw, Ranges

if TYPE_CHECKING:
    from pyomo_wdn.blocks.water import WaterNetworkData

Limit = float | Mapping[str, float] | None
Member = tuple[str, Any]


class SealedData(BlockData):
    """A block that can tell which of its laws a user has changed."""

    _written: frozenset[str]  # the names of its own constraints, beside which a user may add more

    def build(self, **arguments: Any) -> None:
        raise NotImplementedError

    def _prepare(self) -> None:
        self._known: list[tuple[Any, Known]] = []
        self._sealed: list[Any] = []
        self._rows: dict[int | None, dict[Member, tuple[Any, Any]]] = {}
        self._signs: dict[int | None, dict[Member, tuple[Any, Any]]] = {}

    def _seal(self, *components: Any, by_period: bool = True) -> None:
        """Record rows, expressions and non-negative variables, indexed by an ID first."""
        self._sealed += components
        for component in components:
            name, signs = component.local_name, component.ctype is Var
            records = self._signs if signs else self._rows
            for index, data in component.items():
                members = records.setdefault(index[-1] if by_period else None, {})
                members[name, index] = data, data.domain if signs else data.expr

    def _record(self, component: Any, index: tuple[str, int]) -> None:
        """Record a new member of a sealed component."""
        data, signs = component[index], component.ctype is Var
        members = (self._signs if signs else self._rows).setdefault(index[-1], {})
        members[component.local_name, index] = data, data.domain if signs else data.expr

    def _extend(self, component: Any, index: tuple[str, int], change: Callable[[Any], Any]) -> None:
        """Change a sealed member, without vouching for what a user may have done to it."""
        data, written = self._rows[index[-1]][component.local_name, index]
        intact = data.expr is written
        data.set_value(change(data.expr))
        if intact:
            self._record(component, index)

    def _changed(self, t: int) -> list[tuple[str, str]] | None:
        """(component, ID) of what differs in period t, or None if nothing can be relied on."""
        if not is_active(self) or any(c.parent_block() is not self for c in self._sealed):
            return None
        changed = []
        for key in (t, None):
            changed += [
                member
                for member, (row, written) in self._rows.get(key, {}).items()
                if row.expr is not written or row._component is None or not _is_on(row)
            ]
            changed += [
                member
                for member, (variable, domain) in self._signs.get(key, {}).items()
                if variable.domain is not domain and _signed(variable.domain)
            ]
        return [(name, id_of(index)) for name, index in changed]


def _is_on(row: Any) -> bool:
    return bool(getattr(row, "_active", True))  # an expression cannot be deactivated


def _signed(domain: Any) -> bool:
    lower = domain.bounds()[0]
    return lower is None or lower < 0


def id_of(index: Any) -> str:
    return index[0] if isinstance(index, tuple) else index


def is_active(block: Any) -> bool:
    return block is None or (block.active and is_active(block.parent_block()))


class PartData(SealedData):
    """A block that writes laws for some of a `WaterNetwork`'s links or junctions."""

    _names: list[str]
    _on_links = True
    _default = False  # whether another block may take its laws over
    _owns = True  # False for a block that adds to laws which others own
    _throttles = False  # whether it lets links lose any amount of head

    @property
    def water(self) -> "WaterNetworkData":
        """The network that the block belongs to."""
        return self._water[0]

    def _attach(self, water: Any) -> None:
        require_water(water, self.name)
        models = self.model(), water.model()
        if models[0] is not models[1] and all(isinstance(m, ConcreteModel) for m in models):
            raise InputError(f"{self.name}: `water` belongs to another model")
        # In a tuple, or Pyomo would try to adopt it as a sub-block.
        self._water = (water,)

    def _release(self, names: set[str]) -> None:
        """Switch off the rows of links or junctions that another block takes over."""
        for rows in self.component_objects(Constraint, descend_into=False):
            for index, row in rows.items():
                if id_of(index) in names:
                    row.deactivate()

    def _link_laws(self, t: int) -> Iterable[LinkLaw]:
        """What is certain about this block's links while its rows hold."""
        return ()

    def _narrow(self, t: int, doubtful: frozenset[str], ranges: Ranges) -> None:
        """Enter what is certain about the outflow of its junctions, but for the doubtful ones."""

    def _standing_heads(self, t: int, lower: Floats, upper: Floats) -> Iterable[tuple[int, float]]:
        """(link, the most head that its law adds or takes at zero flow), given bounds on heads."""
        return ()

    def _implied_rows(self) -> Iterable[Any]:
        """Expressions that the rows in force make zero, and that tighten a relaxation."""
        return ()

    def _settings(self, t: int) -> object:
        """The values of the mutable parameters on which `_link_laws` and `_narrow` depend."""
        return None

    def _own(self, names: Iterable[str]) -> list[str]:
        """Those that no other block has taken over."""
        owners = self.water._link_owner if self._on_links else self.water._junction_owner
        return [name for name in names if owners[name] is self]

    def _is_needed(self) -> bool:
        """Whether the network's laws are incomplete without this block."""
        return not self._owns or bool(self._own(self._names))

    def _install(self, network: Any) -> dict[tuple[str, int], float]:
        """Enter its solved decisions in a network, and return settings that vary by period."""
        return {}

    def _state(self) -> Iterable[Any]:
        """The variables that `_complete` gives values."""
        return ()

    def _complete(self, t: int) -> Iterator[tuple[Any, float]]:
        """Values for the block's own variables, from the model's heads and flows."""
        return iter(())


def require_water(water: Any, user: str) -> None:
    if not hasattr(water, "take_over") or water.component("flow") is None:
        raise InputError(f"{user}: `water` must be a WaterNetwork that is on a model")


def _build(block: SealedData, *index: Any, arguments: dict[str, Any]) -> None:
    block._prepare()
    with PauseGC():
        block.build(**arguments)
    block._written = frozenset(block.component_map(Constraint))


def declare(data: type[SealedData], name: str) -> Any:
    """The Pyomo component for a block, which passes its keyword arguments on to `build`."""
    declare_custom_block(name)(data)
    component = getattr(sys.modules[data.__module__], name)
    signature = inspect.signature(data.build)

    def initialise(self: Any, *sets: Any, **arguments: Any) -> None:
        own = {key: arguments.pop(key) for key in ("name", "doc") if key in arguments}
        try:
            signature.bind(None, **arguments)
            if sets and not hasattr(sets[0], "__iter__"):
                raise TypeError("it takes keyword arguments only")
        except TypeError as error:
            raise TypeError(f"{name}: {error}") from None
        CustomBlock.__init__(self, *sets, rule=partial(_build, arguments=arguments), **own)

    def construct(self: Any, data: Any = None) -> None:
        try:
            CustomBlock.construct(self, data)
        except Exception:  # Pyomo would leave the half-built block on the model
            if (parent := self.parent_block()) is not None:
                parent.del_component(self)
            raise

    component.__init__, component.construct = initialise, construct
    component.__doc__ = data.__doc__
    component.__signature__ = signature.replace(parameters=list(signature.parameters.values())[1:])
    return component


def keys(members: Mapping[Any, Any]) -> Any:
    """The keys as an index set. Stating their length spares Pyomo a check of each."""
    first = next(iter(members), ())
    dimen = len(first) if isinstance(first, tuple) else 1
    return Set(initialize=list(members), dimen=dimen) if members else []


def rows(relations: Mapping[Any, Any]) -> Any:
    """A constraint with a row for each key."""
    return Constraint(keys(relations), rule=relations)


def by_id(limit: Limit, names: Iterable[str], what: str, kind: str) -> dict[str, float]:
    """A limit for each ID that has one."""
    if limit is None:
        return {}
    if hasattr(limit, "items"):
        limits = dict(limit.items())
        select(limits, names, what, kind)
    else:
        limits = dict.fromkeys(names, limit)
    for name, number in limits.items():
        if not (isinstance(number, (float, Real)) and isfinite(number)):
            raise InputError(f"{what} at {name!r} must be a finite number, not {number!r}")
    return {name: float(number) for name, number in limits.items()}


def select(given: Iterable[str] | None, names: Iterable[str], what: str, kind: str) -> list[str]:
    """The given IDs, checked, or else all."""
    if given is None:
        return list(names)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise InputError(f"{what} must be a list of IDs, not {given!r}")
    chosen, allowed, seen = list(given), set(names), set()
    for name in chosen:
        if not isinstance(name, str) or name not in allowed:
            hint = "" if isinstance(name, str) else " (IDs are strings)"
            raise InputError(f"{what}: {name!r} is not {kind} of the network{hint}")
        if name in seen:
            raise InputError(f"{what}: {name!r} is listed twice")
        seen.add(name)
    return chosen
