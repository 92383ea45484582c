"""Simulated storms at S, C and X band with 1.5 and 4 degrees of noise, and no options."""

from tests.benchmarks.kdp import simulated
from tests.benchmarks.scorecard.inputs import require
from tests.phase.storms import storm


def measure():
    require("kdp")
    for band in "SCX":
        truths = [
            storm(band, 2000 + ord(band) + 100 * k, noise=noise, rays=128)
            for k, noise in enumerate((1.5, 4.0))
        ]
        results = [simulated.retrieved(truth) for truth in truths]
        for figure in simulated.figures(*simulated.joined(truths, results)):
            yield figure._replace(name=f"{band} band: {figure.name}")
