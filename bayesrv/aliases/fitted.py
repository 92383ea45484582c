"""The constants of the spatial model that are fitted to measured fields.

``python -m tests.benchmarks.spatial_fit --write`` sets them.
"""

BOUNDARY = (0.85, 0.11)
"""Log odds of a boundary for each unit of mean evidence, and their growth with its log length."""

OWN_WIND = 6.0
"""SD of each component of the wind that a region behind a front has to itself, m/s."""

TEMPER = 4.0
"""How much the evidence on folds is tempered as the wind's eddies approach a fold in size."""
