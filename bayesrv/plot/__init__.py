"""Pictures of results, posteriors and schedules.

Each function draws on `ax`, or on a new figure if there is none, and returns the axes;
`overview` fills a whole figure.
"""

from bayesrv.plot.canvas import save
from bayesrv.plot.posteriors import acf, aliases, power, spectrum
from bayesrv.plot.schedules import pulses
from bayesrv.plot.sweeps import overview, ppi, profile, rhi
from bayesrv.plot.winds import wind

__all__ = [
    "acf",
    "aliases",
    "overview",
    "power",
    "ppi",
    "profile",
    "pulses",
    "rhi",
    "save",
    "spectrum",
    "wind",
]
