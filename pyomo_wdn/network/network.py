"""The network: its elements by ID."""

from dataclasses import dataclass, field

from pyomo_wdn.network.elements import (
    Control,
    Junction,
    Link,
    Options,
    Pipe,
    Point,
    Pump,
    Reservoir,
    Tank,
    Valve,
)


@dataclass(repr=False)
class Network:
    """A water distribution network in SI units."""

    title: str = ""
    junctions: dict[str, Junction] = field(default_factory=dict)
    reservoirs: dict[str, Reservoir] = field(default_factory=dict)
    tanks: dict[str, Tank] = field(default_factory=dict)
    pipes: dict[str, Pipe] = field(default_factory=dict)
    pumps: dict[str, Pump] = field(default_factory=dict)
    valves: dict[str, Valve] = field(default_factory=dict)
    patterns: dict[str, list[float]] = field(default_factory=dict)
    controls: list[Control] = field(default_factory=list)
    coordinates: dict[str, Point] = field(default_factory=dict)
    options: Options = field(default_factory=Options)

    @property
    def sources(self) -> list[str]:
        """The nodes of known head: reservoirs, then tanks."""
        return [*self.reservoirs, *self.tanks]

    @property
    def nodes(self) -> list[str]:
        """Junctions, then sources. Arrays over nodes follow this order."""
        return [*self.junctions, *self.sources]

    @property
    def links(self) -> dict[str, Link]:
        """Pipes, then pumps, then valves. Arrays over links follow this order."""
        return {**self.pipes, **self.pumps, **self.valves}
