"""Fogward decides where each request of a fog network is served.

The names in `__all__` are the public API, and keep working in later releases. Every other module of
this distribution is internal.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fogward.api import run_cluster, solve
    from fogward.result import Result
    from fogward.scenario.model import Scenario
    from fogward.scenario.reader import load_scenario
    from protocol.errors import FogwardError, InputError

__all__ = ["FogwardError", "InputError", "Result", "Scenario", "load_scenario", "run_cluster", "solve"]

# Imported on first use, so that `fogward node` does not load the solver's side.
_HOMES = {
    "FogwardError": "protocol.errors",
    "InputError": "protocol.errors",
    "Result": "fogward.result",
    "Scenario": "fogward.scenario.model",
    "load_scenario": "fogward.scenario.reader",
    "run_cluster": "fogward.api",
    "solve": "fogward.api",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
