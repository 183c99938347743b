"""The CSV tables that go with a network: sizes, limits and candidates, converted to SI.

Given a `network`, each reader also reports the IDs that the network lacks, with their lines.
"""

import math
import re
from collections.abc import Collection, Iterator

from pyomo_wdn.errors import InputError
from pyomo_wdn.io.spreadsheet import Column, Row, Table
from pyomo_wdn.io.text import FilePath
from pyomo_wdn.network.catalogue import Catalogue
from pyomo_wdn.network.design import CandidatePipe
from pyomo_wdn.network.network import Network
from pyomo_wdn.network.units import FLOWS, LENGTHS, PRESSURES, tidy

# A wider pipe in a column without a unit was surely meant in mm or inches.
_WIDEST_PIPE = 5.0
_ID_ALIASES = {
    "junction": ("junctions", "junction id", "node", "nodes", "node id", "id"),
    "node": ("nodes", "node id", "junction", "junctions", "junction id", "id"),
    "pipe": ("pipes", "pipe id", "link", "links", "link id", "id"),
    "link": ("links", "link id", "pipe", "pipes", "pipe id", "valve", "id"),
}
_PER_LENGTH = [f"{per}{unit}" for per in ("", "per ", "per_") for unit in LENGTHS]
_NO_UNIT = ("", "-", "c", "n", "hw", "h-w")


def read_catalogue(path: FilePath, network: Network | None = None) -> Catalogue:
    """Read the columns diameter, cost (per length) and, optionally, roughness."""
    cost = Column("cost", ("unit cost", "price", "unit price"), numeric=True, units=_PER_LENGTH)
    table = Table(path, [_diameter_column(required=True), cost, _roughness_column()])
    per_length = _cost_length(table)
    lines: dict[float, int] = {}
    costs, roughness = [], []
    for row in table.rows:
        diameter = _diameter(row)
        if lines.setdefault(diameter, row.line) != row.line:
            raise row.error(f"this diameter is already on line {lines[diameter]}")
        costs.append(tidy(_not_negative(row, "cost") / per_length))
        if "roughness" in table.units:
            roughness.append(_roughness(row, network) if diameter else 0.0)
    try:
        return Catalogue(lines, costs, roughness or None)
    except InputError as error:
        raise table.error(str(error)) from None


def read_pressures(path: FilePath, network: Network | None = None) -> dict[str, float]:
    """Read the columns junction and pressure, and return metres by junction."""
    limits = ("min pressure", "max pressure", "minimum pressure", "maximum pressure")
    pressure = Column("pressure", (*limits, "pressure head"), numeric=True, units=PRESSURES)
    table = Table(path, [_id_column("junction"), pressure])
    factor = table.factor("pressure", PRESSURES)
    rows = _by_id(table, "junction", _known(network, "junction"))
    return {id: _scaled(row, "pressure", factor) for id, row in rows}


def read_ids(path: FilePath, column: str, network: Network | None = None) -> list[str]:
    """Read one column of IDs. It is checked against `network` as the kind that it is named for."""
    table = Table(path, [_id_column(column)], ignore_others=True)
    return [id for id, _ in _by_id(table, column, _known(network, column))]


def read_flow_limits(
    path: FilePath, network: Network | None = None
) -> dict[str, tuple[float, float]]:
    """Read the columns link, min_flow and max_flow in m³/s. An empty cell gives −inf or inf."""
    columns = [
        Column(f"{end}_flow", (f"{end}imum flow", end), required=False, numeric=True, units=FLOWS)
        for end in ("min", "max")
    ]
    table = Table(path, [_id_column("link"), *columns])
    units = [table.units[column.name] for column in columns if column.name in table.units]
    if not units:
        raise table.error("the header needs a column min_flow or max_flow")
    if any(units) and not all(units):
        raise table.error("give the unit of both min_flow and max_flow, or of neither")
    factors = {column.name: table.factor(column.name, FLOWS) for column in columns}

    def limit(row: Row, column: str, unlimited: float) -> float:
        return _scaled(row, column, factors[column]) if row.cells[column] else unlimited

    limits = {}
    for id, row in _by_id(table, "link", _known(network, "link")):
        lower, upper = limits[id] = (
            limit(row, "min_flow", -math.inf),
            limit(row, "max_flow", math.inf),
        )
        if lower > upper:
            raise row.error(f"link {id}: min_flow is above max_flow")
    return limits


def read_valve_costs(path: FilePath, network: Network | None = None) -> dict[str, float]:
    """Read the links that may get a valve, and the cost of each: 0 without a cost column."""
    table = Table(path, [_id_column("link"), _cost_column()])
    rows = _by_id(table, "link", _known(network, "link"))
    return {id: _lump_cost(row) for id, row in rows}


def read_candidate_pipes(path: FilePath, network: Network | None = None) -> list[CandidatePipe]:
    """Read the columns pipe, from, to, length, diameter, roughness, cost and group.

    A row without end nodes names a closed link of the network, which may be reopened.
    """
    columns = [
        _id_column("pipe"),
        Column("from", ("start", "from node", "start node", "node1"), required=False),
        Column("to", ("end", "to node", "end node", "node2"), required=False),
        Column("length", required=False, numeric=True, units=LENGTHS),
        _diameter_column(required=False),
        _roughness_column(),
        _cost_column(),
        Column("group", required=False),
    ]
    table = Table(path, columns)
    links = network.links if network else None
    nodes = _known(network, "node")
    candidates = []
    for id, row in _by_id(table, "pipe", None):
        candidate = CandidatePipe(id, cost=_lump_cost(row), group=row.cells["group"] or None)
        if row.cells["from"] or row.cells["to"]:
            if links is not None and id in links:
                raise row.error(f"the network already has a link {id}; a new pipe needs a new ID")
            _read_new_pipe(candidate, row, network, nodes)
        elif any(row.cells[column] for column in ("length", "diameter", "roughness")):
            raise row.error(f"pipe {id} has a size but no 'from' and 'to' nodes")
        elif links is not None and (id not in links or links[id].status != "closed"):
            raise row.error(f"a row without end nodes must name a closed link, and {id} is not one")
        candidates.append(candidate)
    return candidates


def _read_new_pipe(
    pipe: CandidatePipe, row: Row, network: Network | None, nodes: Collection[str] | None
) -> None:
    pipe.start, pipe.end = row.cells["from"], row.cells["to"]
    if not pipe.start or not pipe.end or pipe.start == pipe.end:
        raise row.error(f"pipe {pipe.id} needs two different nodes in 'from' and 'to'")
    for node in (pipe.start, pipe.end):
        _check_known(row, "node", node, nodes)
    pipe.length = _scaled(row, "length", row.table.factor("length", LENGTHS))
    pipe.diameter = _diameter(row)
    pipe.roughness = _roughness(row, network)
    if min(pipe.length, pipe.diameter) <= 0:
        raise row.error(f"pipe {pipe.id} needs a length and a diameter above zero")


def _id_column(name: str) -> Column:
    return Column(name, _ID_ALIASES.get(name, ()))


def _diameter_column(required: bool) -> Column:
    aliases = ("diam", "size", "pipe diameter", "internal diameter", "inner diameter")
    return Column("diameter", aliases, required, numeric=True, units=LENGTHS)


def _roughness_column() -> Column:
    return Column("roughness", required=False, numeric=True, units=LENGTHS)


def _cost_column() -> Column:
    return Column("cost", ("price",), required=False, numeric=True)


def _known(network: Network | None, kind: str) -> Collection[str] | None:
    if network is None:
        return None
    if kind in ("junction", "reservoir", "tank", "source", "node", "pipe", "pump", "valve", "link"):
        return set(getattr(network, f"{kind}s"))
    return {*network.nodes, *network.links}


def _check_known(row: Row, kind: str, id: str, known: Collection[str] | None) -> None:
    if known is not None and id not in known:
        # Spreadsheets drop leading zeros and add decimals to IDs that look like numbers.
        def loosely(name: str) -> str:
            return name.casefold().removesuffix(".0").lstrip("0")

        similar = sorted(name for name in known if loosely(name) == loosely(id))
        hint = f"; did you mean {similar[0]!r}?" if similar else ""
        raise row.error(f"the network has no {kind} {id[:40]!r}{hint}")


def _by_id(table: Table, column: str, known: Collection[str] | None) -> Iterator[tuple[str, Row]]:
    lines: dict[str, int] = {}
    for row in table.rows:
        id = row.text(column)
        if row is table.rows[-1] and id.lower() in ("total", "sum") and id not in (known or ()):
            raise row.error(f"{id!r} looks like a sum, not a {column}; remove the row")
        _check_known(row, column, id, known)
        if lines.setdefault(id, row.line) != row.line:
            raise row.error(f"{column} {id} is already on line {lines[id]}")
        yield id, row


def _scaled(row: Row, column: str, factor: float) -> float:
    value = tidy(row.number(column) * factor)
    if not math.isfinite(value):
        raise row.error(f"the {column} is too large")
    return value


def _not_negative(row: Row, column: str, factor: float = 1.0) -> float:
    value = _scaled(row, column, factor)
    if value < 0:
        raise row.error(f"the {column} must not be negative: {row.cells[column]}")
    return value


def _diameter(row: Row) -> float:
    diameter = _not_negative(row, "diameter", row.table.factor("diameter", LENGTHS))
    if diameter > _WIDEST_PIPE and not row.table.units["diameter"]:
        raise row.error(
            f"a diameter of {diameter:g} m is implausible; "
            "put the unit in the header, as in 'diameter (mm)'"
        )
    return diameter


def _roughness(row: Row, network: Network | None) -> float:
    table = row.table
    is_height = table.units.get("roughness", "").lower() not in _NO_UNIT
    value = _not_negative(row, "roughness", table.factor("roughness", LENGTHS) if is_height else 1)
    law = network.options.headloss if network else None
    if law == "D-W" and not is_height:
        raise table.error("under Darcy-Weisbach the roughness needs a unit, as in 'roughness (mm)'")
    if law in ("H-W", "C-M") and is_height:
        raise table.error(f"the roughness is given as a height, but the network uses {law}")
    if value == 0 and not is_height:
        raise row.error("the roughness must be above zero")
    return value


def _lump_cost(row: Row) -> float:
    unit = row.table.units.get("cost")
    if unit is not None and _per(unit) in LENGTHS:
        raise row.table.error(f"the cost must be for the whole item, not {unit!r}")
    return 0.0 if unit is None else _not_negative(row, "cost")


def _per(unit: str) -> str:
    return re.split(r"/|\bper[ _]", unit.lower())[-1].strip()


def _cost_length(table: Table) -> float:
    """Return the metres that a catalogue's cost is for: "$/ft", "€ per 100 m", or just "€"."""
    unit = table.units["cost"]
    length = _per(unit)
    if length == unit.lower() and length not in LENGTHS:
        return 1.0
    if multiple := re.fullmatch(r"([1-9]\d{0,5})\s*(\D+)", length):
        return int(multiple[1]) * table.factor("cost", LENGTHS, multiple[2])
    return table.factor("cost", LENGTHS, length)
