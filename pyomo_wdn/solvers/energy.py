"""The energy balance of a network, as cuts for its relaxation.

By mass balance, the power that the sources give beyond what the demands take is what the links
dissipate: Σ H·supply − Σ demand·head = Σ flow·(head lost). No link gains power, valves only add
to the loss, and a pipe's own q·φ(q) is convex. So its tangents give linear rows, which tie the
heads to the flows far better than the pipes' separate envelopes do.
"""

import numpy as np
from scipy import sparse

from pyomo_wdn.algebra.envelopes import Rows, join
from pyomo_wdn.arrays import Bools, Floats
from pyomo_wdn.blocks.pipes import PipesData
from pyomo_wdn.blocks.water import WaterNetworkData
from pyomo_wdn.network.headloss import LossCurves
from pyomo_wdn.solvers.networks import ModelNetwork, joined_curves


def plain_pipes(water: WaterNetworkData) -> tuple[Bools, LossCurves | None]:
    """By link, whether it has a pipe's default law, and if so the curve in that row.

    The curves are the blocks' own, since editing `water.network` does not change any row.
    """
    owners = [water._link_owner[name] for name in water._graph.links]
    plain = np.array([isinstance(owner, PipesData) for owner in owners], bool)
    blocks = list(dict.fromkeys(owners[i] for i in np.flatnonzero(plain)))
    if not blocks:
        return plain, None
    first = dict(zip(blocks, np.cumsum([0, *(len(b._curves) for b in blocks)]), strict=False))
    rows = [first[owner] + i if plain[i] else 0 for i, owner in enumerate(owners)]
    return plain, joined_curves([block._curves for block in blocks]).take(rows)


def energy_cuts(network: ModelNetwork, x: Floats) -> Rows | None:
    """Tangents at the flows of x's design, for the periods with fixed demands and source heads."""
    water = network.water
    # A simulator exists only while all laws are as our blocks wrote them.
    if network.simulator is None or water.leaks._names:
        return None
    plain, curves = plain_pipes(water)
    # Darcy-Weisbach's transition is not known to keep the dissipation convex.
    if curves is None or curves.reynolds is not None:
        return None
    graph, count, cuts = water._graph, water._graph.junction_count, []
    for t, state in enumerate(network.simulate(x)):
        lifts = any(law.shutoff for part in network.parts for law in part._link_laws(t))
        given = (network.outflows[t] < 0).all() and (network.heads[t, count:] < 0).all()
        if lifts or not given or not state.converged:
            continue
        flow = state.flow * plain
        loss, slope = curves.evaluate(flow)
        source = np.concatenate([np.zeros(count), state.period.head])
        # Under pressure-dependent outflow the period's demand is not what a junction takes.
        taken = network.levels(water._outflows[t], x)
        on_flows = source[graph.end] - source[graph.start] + loss + slope * flow
        weights = np.concatenate([on_flows, taken])
        columns = np.concatenate([network.flows[t], network.heads[t, :count]])
        fixed = network.levels([*water._flows[t], *water._heads[t][:count]], np.zeros(len(x)))
        upper = (slope * flow) @ flow - weights @ fixed
        free = (columns >= 0) & (weights != 0)
        row = sparse.csr_array((weights[free], columns[free], [0, free.sum()]), shape=(1, len(x)))
        cuts.append(Rows(row, np.array([upper + 1e-10 * abs(weights).sum()])))
    return join(*cuts)
