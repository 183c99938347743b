"""The sections that describe nodes."""

import contextlib

from pyomo_wdn.errors import InputError
from pyomo_wdn.io.inp.columns import Columns
from pyomo_wdn.io.inp.context import Context, require_columns
from pyomo_wdn.io.inp.document import Words, keyword
from pyomo_wdn.io.text import parse_number
from pyomo_wdn.network.elements import Demand, Junction, Reservoir, Tank


class NodeReader:
    """Fills a network's junctions, reservoirs and tanks."""

    def __init__(self, context: Context) -> None:
        self.context = context
        self.network = context.network
        self.units = context.units
        self.ids: set[str] = set()

    def read(self) -> None:
        document = self.context.document
        for columns in Columns.batches(self.context, "JUNCTIONS", "junction"):
            self.junctions(columns)
        document.each("RESERVOIRS", self.source, "reservoir")
        document.each("TANKS", self.source, "tank")
        document.each("EMITTERS", self.emitter, "emitter at")
        self.demands()
        for columns in Columns.batches(self.context, "COORDINATES", "node"):
            self.coordinates(columns)

    def junctions(self, columns: Columns) -> None:
        columns.fill(4, self.complete_junction)
        values = zip(
            columns.claim_ids(self.ids, "node"),
            columns.numbers(1, "elevation", self.units.length),
            columns.numbers(2, "demand", self.units.flow),
            columns.convert(3, self.context.pattern),
            strict=True,
        )
        self.network.junctions |= {
            id: Junction(elevation, [Demand(demand, pattern)] if demand or pattern else [])
            for id, elevation, demand, pattern in values
        }

    def complete_junction(self, words: Words) -> Words:
        self.context.note_surplus(words, 4)
        return words + ["0", "0", ""][len(words) - 1 :]

    def source(self, words: Words) -> None:
        # The number of columns tells a reservoir from a tank, in either section.
        require_columns(words, "ID", "head or elevation")
        self.context.claim(self.ids, words[0], "node")
        length = self.units.length
        if len(words) <= 3:
            pattern = self.context.pattern(words[2]) if len(words) == 3 else None
            head = parse_number(words[1], "head") * length
            self.network.reservoirs[words[0]] = Reservoir(head, pattern)
            return
        names = ("elevation", "initial level", "minimum level", "maximum level", "diameter")
        require_columns(words, "ID", *names)
        elevation, level, lowest, highest, diameter = (
            parse_number(word, name) * length for word, name in zip(words[1:6], names, strict=True)
        )
        tank = Tank(elevation, level, lowest, highest, diameter)
        if len(words) > 6:
            tank.min_volume = parse_number(words[6], "minimum volume") * length**3
        if len(words) > 7 and words[7] not in ("*", ""):
            tank.volume_curve = self.context.curve(words[7], "tank")
        if len(words) > 8:
            tank.overflow = keyword(words[8], ("YES", "NO"), "overflow") == "YES"
        self.context.note_surplus(words, 9)
        if diameter == 0:
            # EPANET treats a tank without a cross-section as a reservoir.
            self.network.reservoirs[words[0]] = Reservoir(elevation + level)
        else:
            self.network.tanks[words[0]] = tank

    def find_junction(self, id: str, what: str) -> Junction | None:
        junction = self.network.junctions.get(id)
        if junction is None:
            if id not in self.ids:
                raise InputError("this node is not defined")
            self.context.note(f"{what} at a reservoir or tank has no effect", id)
        return junction

    def emitter(self, words: Words) -> None:
        require_columns(words, "junction", "coefficient")
        self.context.note_surplus(words, 2)
        coefficient = parse_number(words[1], "the coefficient")
        if coefficient < 0:
            raise InputError(f"the coefficient must be zero or positive, not {words[1]}")
        if junction := self.find_junction(words[0], "an emitter"):
            junction.emitter = coefficient * self.units.emitter

    def demands(self) -> None:
        document = self.context.document
        listed: set[str] = set()
        for index, words in document.rows("DEMANDS"):
            try:
                require_columns(words, "junction", "demand")
                self.context.note_surplus(words, 3)
                base = parse_number(words[1], "demand") * self.units.flow
                pattern = self.context.pattern(words[2]) if len(words) > 2 else None
                junction = self.find_junction(words[0], "a demand")
            except InputError as error:
                raise document.error(index, f"demand at {words[0][:40]}: {error}") from None
            if junction is not None:
                if words[0] not in listed:
                    # These rows replace the demand in [JUNCTIONS]; they do not add to it.
                    listed.add(words[0])
                    junction.demands = []
                junction.demands.append(Demand(base, pattern, document.comment(index) or None))

    def coordinates(self, columns: Columns) -> None:
        coordinates, ids = self.network.coordinates, columns.words(0)
        with contextlib.suppress(InputError, IndexError):
            points = zip(columns.numbers(1, "x", 1.0), columns.numbers(2, "y", 1.0), strict=True)
            if self.ids.issuperset(ids):
                coordinates.update(zip(ids, points, strict=True))
                return
        # As in EPANET, a faulty map does not stop the hydraulics.
        for index, words in zip(columns.indexes, columns.rows, strict=True):
            try:
                point = parse_number(words[1], "x"), parse_number(words[2], "y")
            except (InputError, IndexError):
                self.context.note("unreadable coordinates are skipped", f"line {index + 1}")
                continue
            if words[0] in self.ids:
                coordinates[words[0]] = point
            else:
                self.context.note("coordinates of undefined nodes are skipped", f"line {index + 1}")
