"""Controls on junction pressure, which only a steady state can trigger."""

import warnings
from collections.abc import Sequence

import numpy as np

from pyomo_wdn.errors import InputWarning
from pyomo_wdn.hydraulics import Simulator
from pyomo_wdn.network.elements import Control
from pyomo_wdn.network.graph import listing
from pyomo_wdn.network.headloss import Law
from pyomo_wdn.network.period import Loading, Schedule


def triggered_controls(
    schedule: Schedule, law: Law, loadings: Sequence[Loading]
) -> list[list[Control]]:
    """By period, the pressure controls that act when the network is simulated as it is given."""
    controls = schedule.pressure_controls
    found: list[list[Control]] = [[] for _ in loadings]
    if not controls:
        return found
    simulator, links = Simulator(schedule.network, law), schedule.graph.links
    for acting, loading in zip(found, loadings, strict=True):
        before = schedule.period(loading)
        state = simulator.solve(before)
        after = state.period if state.converged else before
        for i in np.flatnonzero(
            (after.status != before.status) | (after.setting != before.setting)
        ):
            for control in (control for control in controls if control.link == links[i]):
                alone = schedule.switched(before, [control])
                if alone.status[i] == after.status[i]:
                    exact = alone.setting[i] == after.setting[i]
                    acting.insert(len(acting) if exact else 0, control)  # the last one counts
    switched = dict.fromkeys(control.link for acting in found for control in acting)
    outcome = f"they switch {listing(switched)}" if switched else "none of them acts"
    warnings.warn(
        f"controls on junction pressure (links {listing(dict.fromkeys(c.link for c in controls))}) "
        f"act as in a simulation of the given network, whatever the design: {outcome}",
        InputWarning,
        stacklevel=2,
    )
    return found
