"""The energy balance of a network, as cuts for its relaxation.

By mass balance, the power that the sources give beyond what the demands take is what the links
dissipate: Σ H·supply − Σ demand·head = Σ flow·(head lost). No link gains power, valves only add
to the loss, and a pipe's own q·φ(q) is convex. So its tangents give linear rows, which tie the
heads to the flows far better than the pipes' separate envelopes do.
"""

import numpy as np
from scipy import sparse

from pyomo_wdn.algebra.envelopes import Rows, join
from pyomo_wdn.arrays import Floats
from pyomo_wdn.blocks.pipes import PipesData
from pyomo_wdn.network.headloss import pipe_curves
from pyomo_wdn.solvers.networks import ModelNetwork


def energy_cuts(network: ModelNetwork, x: Floats) -> Rows | None:
    """Tangents at the flows of x's design, for the periods with fixed demands and source heads."""
    water = network.water
    # A simulator exists only while all laws are as our blocks wrote them.
    if network.simulator is None or water.leaks._names or water.network.options.headloss == "D-W":
        return None
    graph, count = water._graph, water._graph.junction_count
    plain = np.array(
        [isinstance(water._link_owner[name], PipesData) for name in water.network.pipes], bool
    )
    if not plain.any():
        return None
    curves, cuts = pipe_curves(water.network, water._law), []
    for t, state in enumerate(network.simulate(x)):
        lifts = any(law.shutoff for part in network.parts for law in part._link_laws(t))
        given = (network.outflows[t] < 0).all() and (network.heads[t, count:] < 0).all()
        if lifts or not given or not state.converged:
            continue
        flow = state.flow[: len(plain)] * plain
        loss, slope = curves.evaluate(flow)
        source = np.concatenate([np.zeros(count), state.period.head])
        on_flows = source[graph.end] - source[graph.start]
        on_flows[: len(plain)] += loss + slope * flow
        weights = np.concatenate([on_flows, state.period.demand])
        columns = np.concatenate([network.flows[t], network.heads[t, :count]])
        fixed = network.levels([*water._flows[t], *water._heads[t][:count]], np.zeros(len(x)))
        upper = (slope * flow) @ flow - weights @ fixed
        free = (columns >= 0) & (weights != 0)
        row = sparse.csr_array((weights[free], columns[free], [0, free.sum()]), shape=(1, len(x)))
        cuts.append(Rows(row, np.array([upper + 1e-10 * abs(weights).sum()])))
    return join(*cuts)
