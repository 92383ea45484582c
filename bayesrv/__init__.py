"""Bayesian inversion of Doppler weather-radar signals.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import Any

from bayesrv.version import __version__

_HOMES = {
    "BayesrvError": "errors",
    "BayesrvWarning": "errors",
    "Schedule": "schedule",
    "Status": "status",
}
_MODULES = ("classic", "plot", "simulate")

__all__ = [
    "BayesrvError",
    "BayesrvWarning",
    "Schedule",
    "Status",
    "__version__",
    "classic",
    "plot",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bayesrv.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bayesrv.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayesrv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
