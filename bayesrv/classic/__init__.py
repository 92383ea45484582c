"""The published estimators, in vectorised NumPy, to run beside the Bayesian ones."""

from bayesrv.classic.autocovariance import folded_velocities, pulse_pair
from bayesrv.classic.clustering import cluster
from bayesrv.classic.dual_prf import unfold_dual_prf
from bayesrv.classic.rules import staggered_rules

__all__ = ["cluster", "folded_velocities", "pulse_pair", "staggered_rules", "unfold_dual_prf"]
