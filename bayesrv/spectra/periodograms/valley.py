"""Coordinates in which a sampler can cross the posterior of a spline about an outline.

Moving a Gaussian peak and tilting the spline cancel to first order, and leave a change of height
that precise data forbid. So the posterior is a narrow, bent valley. Here the spline is shifted to
undo that change. The shift depends on the outline alone, so it keeps volumes, and the posterior.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bayesrv.spectra.periodograms.log_spline import Fit, Problem


class Valley(NamedTuple):
    problem: Problem
    mode: Float[Array, " x"]
    root: Float[Array, "x x"]
    """Of the covariance about the `mode`."""
    floor: Float[Array, " x+1"]
    """How the unknowns give way to a hidden floor of typical height; then that height."""
    slope: Float[Array, "sample x"]
    ridge: Float[Array, "x outline"]
    """How all unknowns move with those of the outline, to first order."""
    gain: Float[Array, "x sample"]
    """How the spline takes up a change in the samples, with the outline held."""

    @classmethod
    def of(cls, problem: Problem, fit: Fit) -> "Valley":
        slope, root = problem.linearise(fit.x, problem.spectrum(fit.x), fit.stiffness)
        # The root is upper triangular, so its first columns move the spline alone.
        n = problem.split(fit.x)[0].size
        ridge = solve_triangular(root[n:, n:], root[:, n:].T, trans="T").T
        gain = root[:, :n] @ (slope @ root[:, :n]).T
        errors = problem.errors(fit)[2]
        return cls(problem, fit.x, errors[:-1, :-1], errors[:, -1], slope, ridge, gain)

    def follow(self, x: Float[Array, " x"]) -> Float[Array, " x"]:
        """The problem's unknowns at the straightened coordinates `x`."""
        problem = self.problem
        if problem.outline is None:
            return x
        step = self.ridge @ problem.split(x - self.mode)[1]
        here, there = (problem.mean(problem.spectrum(at)) for at in (self.mode, self.mode + step))
        return x - self.gain @ (
            jnp.sqrt(problem.counts) * jnp.log(there / here) - self.slope @ step
        )
