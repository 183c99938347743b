"""The steady states of the design that spares no expense."""

from typing import Any

import numpy as np

from pyomo_wdn.algebra.translation import Translation
from pyomo_wdn.blocks.control import ThrottlesData
from pyomo_wdn.blocks.expansion import CandidatePipesData
from pyomo_wdn.blocks.heads import RaisedSourcesData, SizedPumpsData
from pyomo_wdn.blocks.sizing import SizedPipesData
from pyomo_wdn.blocks.water import water_networks
from pyomo_wdn.solvers.networks import ModelNetwork, hints


def simulate_generously(model: Any) -> tuple[str, str] | None:
    """Give the model those states, and return (the design in words, why it has no state or "").

    None if the model decides on something that has no most generous value.
    """
    waters = water_networks(model)
    if len(waters) != 1:
        return None
    translation = Translation(model, hints(waters))
    network = ModelNetwork(waters[0], translation)
    if network.simulator is None or network.of_kind(SizedPumpsData):
        return None
    x, words = np.full(translation.program.size + 1, np.nan), []

    def choose(variables: Any, values: Any, phrase: str) -> None:
        columns = translation.columns(list(variables))
        x[columns] = values
        words.extend([phrase] * bool((columns >= 0).any()))

    for part in network.of_kind(SizedPipesData):
        allowed = np.array([y.ub != 0 for y in part.choice.values()]).reshape(-1, len(part.sizes))
        largest = len(part.sizes) - 1 - allowed[:, ::-1].argmax(axis=1)
        choose(part.choice.values(), np.eye(len(part.sizes))[largest].ravel(), "the largest pipes")
    for part in network.of_kind(CandidatePipesData):
        by_size = sorted(part.candidates, key=lambda candidate: candidate.diameter or 0)
        built = {c.id for c in {c.group or (c.id,): c for c in by_size}.values()}
        choose(part.installed.values(), [n in built for n in part.pipes], "the candidate pipes")
    for part in network.of_kind(RaisedSourcesData):
        heads = [base + (part.height[name].ub or 0) for (name, _), base in part._base.items()]
        choose((part.water.head[key] for key in part._base), heads, "the sources at their highest")
    for part in network.of_kind(ThrottlesData):
        for variables in (part.forward, part.backward, part.headloss):
            choose(variables.values(), 0.0, "no valve throttling")
    x = x[:-1]
    if (np.isnan(x) & network.decides(x)).any():
        return None
    design = f" with {' and '.join(dict.fromkeys(words))}" if words else ""
    states = network.simulate(x := np.nan_to_num(x), tolerance=1e-10)
    if failure := states[-1].failure:
        return design, f"period {len(states) - 1} has no steady state{design}: {failure.message}"
    for variable, number in translation.values(network.with_states(x, states)):
        variable.set_value(number, skip_validation=True)
    return design, ""
