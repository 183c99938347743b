"""Conversion to and from WNTR's model, by way of the .inp format that both sides speak."""

from __future__ import annotations

import importlib
import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from pyomo_wdn.errors import BackendError, InputError, InputWarning
from pyomo_wdn.io.inp.legacy import unused_names
from pyomo_wdn.io.inp.reader import load
from pyomo_wdn.io.inp.writer import render
from pyomo_wdn.network.network import Network, Origin

if TYPE_CHECKING:
    from wntr.network import WaterNetworkModel


def to_wntr(network: Network) -> WaterNetworkModel:
    """Return WNTR's model of the network, without the rules or quality data of its file."""
    wntr = _import_wntr()
    network.validate()
    _refuse_unsupported(network)
    options = replace(network.options, emitter_backflow=True)
    network = replace(network, options=options, patterns=dict(network.patterns))
    if options.default_pattern is None and "1" in network.patterns:
        # WNTR would take pattern 1 as the default, and refuses the name of an undefined one.
        options.default_pattern = next(unused_names("constant", network.patterns))
        network.add_pattern(options.default_pattern, [1.0])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Changing the headloss formula")
        path = Path(folder) / "network.inp"
        # In metric units WNTR's neglect of the specific gravity does no harm.
        path.write_bytes(render(network, "LPS")[0].encode())
        model = wntr.network.read_inpfile(str(path))
    model.name = network.origin.name if network.origin else None
    return model


def from_wntr(model: WaterNetworkModel) -> Network:
    """Return the network of a WNTR model. Its rules and quality data are kept for `write_inp`."""
    wntr = _import_wntr()
    if not isinstance(model, wntr.network.WaterNetworkModel):
        raise InputError(f"expected WNTR's WaterNetworkModel, not {type(model).__name__}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "network.inp"
        wntr.network.write_inpfile(model, str(path), force_coordinates=True)
        text = path.read_bytes().decode()
    network, unmodelled = load(Origin("the WNTR model", "utf-8", text))
    for id in network.patterns:
        # WNTR writes multipliers to six decimals only.
        network.patterns[id] = [float(value) for value in model.get_pattern(id).multipliers]
    notes = [unmodelled] if unmodelled else []
    if leaky := [id for id, node in model.nodes() if getattr(node, "leak", False)]:
        notes.append(f"WNTR's leaks are ignored ({', '.join(leaky[:3])})")
    if notes:
        warnings.warn(f"the WNTR model: {'; '.join(notes)}", InputWarning, stacklevel=3)
    return network


def _refuse_unsupported(network: Network) -> None:
    for id, valve in network.valves.items():
        if valve.kind == "PCV":
            raise InputError(f"valve {id}: WNTR has no PCV")
    for id, pipe in network.pipes.items():
        if pipe.leak_area or pipe.leak_expansion:
            raise InputError(f"pipe {id}: WNTR has no leakage along pipes")
    for id, junction in network.junctions.items():
        if junction.emitter and not network.options.emitter_backflow:
            raise InputError(f"junction {id}: WNTR cannot stop backflow through an emitter")
    for id in (*network.nodes, *network.links, *network.patterns):
        if id.split() != [id]:
            raise InputError(f"WNTR does not allow a blank in the ID {id!r}")


def _import_wntr() -> ModuleType:
    try:
        return importlib.import_module("wntr")
    except ImportError as error:
        raise BackendError(f"this needs WNTR ({error}): pip install wntr six") from None
