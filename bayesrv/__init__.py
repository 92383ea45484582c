"""Bayesian inversion of Doppler weather-radar signals.

Names load on first use, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import Any

from bayesrv.version import __version__

_HOMES = {
    "BayesrvError": "errors",
    "BayesrvWarning": "errors",
    "Posterior": "posterior",
    "Schedule": "radar.schedule",
    "Status": "status",
    "alias_posterior": "aliases.gate",
    "average": "pipeline.superobservations",
    "average_powers": "pipeline.averages",
    "best_schedule": "moments.planning",
    "dealias": "pipeline.unfolding.run",
    "dealias_spectra": "spectra.periodograms.inversion",
    "doppler_spectra": "pipeline.doppler.run",
    "estimate_acf": "spectra.lags",
    "fit_acf": "spectra.acf_fit",
    "invert": "pipeline.invert",
    "invert_moments": "moments.arrays",
    "invert_phase": "phase.profile",
    "invert_power": "power.profile",
    "invert_spectrum": "spectra.spectrum",
    "kdp": "pipeline.phase.run",
    "load_model": "radar.model",
    "open_iq": "io.iq.opening",
    "predict_errors": "moments.planning",
    "sample": "sampling",
    "save": "io.results",
    "screen": "pipeline.screen",
    "spectrum_moments": "spectra.peaks",
    "spectrum_peaks": "spectra.peaks",
    "wind_profile": "pipeline.wind",
}
_MODULES = ("classic", "distributions", "plot", "simulate")

__all__ = [
    "BayesrvError",
    "BayesrvWarning",
    "Posterior",
    "Schedule",
    "Status",
    "__version__",
    "alias_posterior",
    "average",
    "average_powers",
    "best_schedule",
    "classic",
    "dealias",
    "dealias_spectra",
    "distributions",
    "doppler_spectra",
    "estimate_acf",
    "fit_acf",
    "invert",
    "invert_moments",
    "invert_phase",
    "invert_power",
    "invert_spectrum",
    "kdp",
    "load_model",
    "open_iq",
    "plot",
    "predict_errors",
    "sample",
    "save",
    "screen",
    "simulate",
    "spectrum_moments",
    "spectrum_peaks",
    "wind_profile",
]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"bayesrv.{name}")
    if name in _HOMES:
        return getattr(import_module(f"bayesrv.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'bayesrv' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
