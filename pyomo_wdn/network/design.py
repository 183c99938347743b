"""What a design may add to a network."""

from dataclasses import dataclass


@dataclass
class CandidatePipe:
    """A pipe that may be built for `cost`, in SI units. At most one pipe of a `group` is built.

    Without end nodes, `id` names a closed link of the network that may be reopened.
    """

    id: str
    start: str | None = None
    end: str | None = None
    length: float | None = None
    diameter: float | None = None
    roughness: float | None = None
    cost: float = 0.0
    group: str | None = None
