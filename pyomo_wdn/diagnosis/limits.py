"""The constraints that an engineer could relax, and their words. The physics is not among them."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import pi
from typing import Any

from pyomo.core import Constraint, ConstraintList, Var

from pyomo_wdn.algebra.translation import stated_bounds
from pyomo_wdn.blocks.base import SealedData
from pyomo_wdn.blocks.building import BuildingPipingData
from pyomo_wdn.blocks.mixing import SoluteMixingData
from pyomo_wdn.blocks.sizing import SizedPipesData
from pyomo_wdn.blocks.supply import SupplyNetworkData, period_name
from pyomo_wdn.blocks.water import WaterNetworkData
from pyomo_wdn.network.period import period_labels


@dataclass(eq=False)
class Limit:
    """A `row` on some `subject`, whose quantity is `base` + `scale` · the row's excess.

    Limits with one `heading` are listed together by `name`. `own` marks the user's. A `template`
    replaces the usual words for a shortfall.
    """

    row: Any
    subject: str
    heading: str
    name: str
    unit: str = ""
    when: str = ""
    base: float | None = None
    scale: float = 1.0
    own: bool = False
    template: str = ""

    @property
    def hydraulic(self) -> bool:
        """Whether a simulation tells if it is met."""
        block = self.row.parent_block()
        return not self.own and isinstance(block, (WaterNetworkData, SizedPipesData))

    def shortfall(self, side: int, excess: float, where: str = "") -> str:
        """A sentence on missing the upper limit (`side` 1) or the lower (−1) by `excess`."""
        lower, _, upper = self.row.to_bounded_expression(evaluate_bounds=True)
        limit = self.base if self.base is not None else upper if side > 0 else lower
        where, excess = f"{self.when}{where}", excess * self.scale
        if self.template or (self.own and limit == 0):
            words = self.template or "is broken by at least {}"
            return f"{self.subject} {words.format(_apart(excess, 0))}{where}"
        if side < 0 and self.base is None:
            reached = _apart(limit - excess, limit)
            claim, wanted = f"reaches at most {reached}", f"{limit:,.9g}{self.unit} is required"
        else:
            reached = _apart(limit + excess, limit)
            claim, wanted = f"is at least {reached}", f"at most {limit:,.9g}{self.unit} is allowed"
        return f"{self.subject} {claim}{self.unit}{where}; {wanted}"


def _apart(number: float, limit: float) -> str:
    """A number with enough digits to tell how far it is from the limit."""
    for decimals in range(0 if abs(number) >= 1000 else 1, 12):
        error = abs(round(number, decimals) - number)
        if error <= 0.05 * abs(number - limit) and error <= 0.005 * abs(number) + 1e-6:
            break
    return f"{number:,.{decimals}f}"


def limits_of(model: Any) -> list[Limit]:
    """The active limits, the user's last. Bounds on states and fixed assets become rows."""
    found = []
    for block in model.block_data_objects(active=True):
        for rows in block.component_objects(Constraint, active=True, descend_into=False):
            if _is_limit(block, rows):
                found += [_worded(block, rows.local_name, k, row) for k, row in rows.items()]
            elif not isinstance(block, SealedData) or rows.local_name not in block._written:
                found += [_own(row, row.name) for row in rows.values()]
    added = ConstraintList()
    stated = list(_stated(model))
    model.add_component("_stated_limits", added)
    found += [_own(added.add(relation), name, words) for name, relation, words in stated]
    return sorted((limit for limit in found if limit.row.active), key=lambda limit: limit.own)


def _is_limit(block: Any, rows: Any) -> bool:
    names = ("floor", "ceiling", "velocity", "total_flow", "total_production")
    kinds = WaterNetworkData, SizedPipesData, BuildingPipingData, SoluteMixingData
    return isinstance(block, (*kinds, SupplyNetworkData)) and rows.local_name in names


def _own(row: Any, name: str, template: str = "") -> Limit:
    return Limit(row, name, "your constraints", name, own=True, template=template)


def _stated(model: Any) -> Iterator[tuple[str, Any, str]]:
    """Take the user's bounds off flows and heads, and free the assets that are fixed."""
    for block in model.block_data_objects(active=True):
        for variables in block.component_objects(Var, descend_into=False):
            kind = variables.local_name
            if isinstance(block, WaterNetworkData) and kind in ("flow", "head"):
                for v in variables.values():
                    lower, upper = (end if abs(end) < 1e300 else None for end in stated_bounds(v))
                    if not v.fixed and (lower, upper) != (None, None):
                        v.bounds = None, None
                        yield v.name, (lower, v, upper), ""
            elif isinstance(block, SealedData) and kind in ("choice", "installed"):
                for v in (v for v in variables.values() if v.fixed):
                    v.unfix()
                    yield v.name, v == v.value, f"cannot be fixed at {v.value:g}"


def _worded(block: Any, kind: str, key: Any, row: Any) -> Limit:
    name = key[0] if isinstance(key, tuple) else key
    lower, _, upper = row.to_bounded_expression(evaluate_bounds=True)
    side = f"at least {lower:,.9g}" if upper is None else f"at most {upper:,.9g}"
    if isinstance(block, SupplyNetworkData):
        what = "link" if kind == "total_flow" else "source"
        return Limit(row, f"the total of {what} {name}", f"the totals of the {what}s", name)
    if isinstance(block, BuildingPipingData):
        return Limit(row, f"node {name}", f"a pressure of {side} m, nodes", name, " m")
    water = block if isinstance(block, WaterNetworkData) else block.water
    when = _when(water, key[-1])
    if isinstance(block, SoluteMixingData):
        heading = f"{block.name} of {side}{when}, nodes"
        return Limit(row, f"{block.name} at node {name}", heading, name, when=when)
    if kind != "velocity":
        subject = f"junction {name}" if kind == "floor" else f"the pressure at junction {name}"
        return Limit(row, subject, f"a pressure of {side} m{when}, junctions", name, " m", when)
    speed = water._max_velocity[name]
    heading = f"a velocity of at most {speed:g} m/s{when}, pipes"
    if isinstance(block, SizedPipesData):
        words = f"exceeds what {speed:g} m/s allows by at least {{}} L/s"
        subject = f"the flow in pipe {name}"
        return Limit(row, subject, heading, name, when=when, scale=1000.0, template=words)
    area = pi / 4 * water.network.pipes[name].diameter ** 2
    return Limit(row, f"the velocity in pipe {name}", heading, name, " m/s", when, speed, 1 / area)


def _when(water: Any, t: int) -> str:
    if isinstance(water, SupplyNetworkData):
        return f" in {period_name(water, t)}"
    label = period_labels([period.loading for period in water._periods])[t]
    return f" {'at' if label.startswith('hour ') else 'in'} {label}"
