"""Fogward decides where each request of a fog network is served.

The names in `__all__` are the public API, and keep working in later releases. Every other module of
this distribution is internal.
"""

import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from fogward.api import run_cluster, solve
    from fogward.planning.result import Result
    from fogward.scenario.model import Scenario
    from fogward.scenario.reader import load_scenario
    from protocol.errors import FogwardError, InputError

__all__ = ["FogwardError", "InputError", "Result", "Scenario", "load_scenario", "run_cluster", "solve"]

# Imported on first use, so that `fogward node` does not load the solver's side.
_HOMES = {
    "FogwardError": "protocol.errors",
    "InputError": "protocol.errors",
    "Result": "fogward.planning.result",
    "Scenario": "fogward.scenario.model",
    "load_scenario": "fogward.scenario.reader",
    "run_cluster": "fogward.api",
    "solve": "fogward.api",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        return getattr(importlib.import_module(_HOMES[name]), name)
    except (ImportError, AttributeError):
        if clash := _name_clash():
            raise ImportError(clash) from None
        raise


def _name_clash() -> str | None:
    """What to tell a user whose own module, such as protocol.py, is found in place of one of Fogward's."""
    installed = Path(__file__).resolve().parents[1]
    for package in ("protocol", "coordinator", "fognode"):
        spec = importlib.util.find_spec(package)
        if spec is None:
            continue
        folders = list(spec.submodule_search_locations or ())
        found = folders[0] if folders else spec.origin
        if found and Path(found).resolve() != installed / package:
            return (
                f"{found} hides Fogward's own package {package!r}, because Python finds it first; "
                "rename it, or move it out of that folder"
            )
    return None
