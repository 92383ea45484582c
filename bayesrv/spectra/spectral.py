"""The result that both spectral inversions return."""

from dataclasses import field
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bayesrv.posterior import Posterior, Root, pytree
from bayesrv.tables import Axis


@pytree
class SpectrumPosterior(Posterior):
    """A spectrum as power per bin.

    Attributes:
        grid: the centre of each bin, in m/s or Hz as it was asked for.
        hidden: the part of each bin's error that does not shrink with its estimate, because that
            much power could be there unseen.
    """

    _along: ClassVar[str] = "frequency"
    coupling: Root
    grid: Float[Array, "*batch bin"]
    hidden: Float[Array, "*batch bin"]
    _white: Float[Array, "*batch"]
    """The largest share of its power that could be receiver noise; 0 if that is not in question."""
    _period: Float[Array, "*batch"]
    """The span of the grid if the spectrum wraps round it, else 0."""
    _floor_is_echo: Bool[Array, "*batch"]
    """Whether no receiver and no leakage is assumed, so that every bin counts in the moments."""
    _ripple: Float[Array, "*batch"] | None = None
    """Only from a single periodogram, in which a flat floor can only be noise: its SD per bin."""
    _filled: bool = field(default=False, metadata={"static": True})
    """Whether each bin's power is spread across it, as under a window, or at its centre."""
    _n_held: int = field(default=0, metadata={"static": True})
    """How many of the last factors of `coupling` are errors in the powers of whole peaks, which
    cast no doubt on their being there."""

    @classmethod
    def from_root(
        cls,
        estimate: Float[Array, " bin"],
        root: Float[Array, "bin factor"],
        *,
        hidden: Float[Array, " bin"],
        unit: Float[Array, ""],
        **fields: Any,
    ) -> Self:
        """Build from a covariance ``root @ root.T``, with all powers in multiples of `unit`."""
        sd = jnp.maximum(jnp.linalg.norm(root, axis=1), 1e-18)
        return cls(
            estimate=estimate * unit,
            sd=sd * unit,
            coupling=Root(root / sd[:, None]),
            hidden=hidden * unit,
            positive=True,
            **fields,
        )

    def root(self, unit: Float[Array, ""]) -> Float[Array, "*batch bin factor"]:
        """A factor of the covariance, ``root @ root.T``, with powers in multiples of `unit`."""
        return self.coupling.values * (self.sd / unit)[..., None]

    def _doubt(self, unit: Float[Array, ""]) -> Float[Array, "*batch bin factor"]:
        """The part of `root` that bears on whether power is there at all."""
        root = self.root(unit)
        return root[..., : root.shape[-1] - self._n_held]

    def _axis(self) -> Axis:
        rows = np.asarray(self.grid).reshape(-1, self.grid.shape[-1])
        return Axis("spectrum", self._along, rows[0] if len(rows) else np.zeros(rows.shape[1]))

    def _quantile(self, score: Float[Array, ""]) -> Float[Array, "*batch bin"]:
        # Gaussian in the cube root: nearly log-normal for a strong bin, yet able to reach zero.
        level = jnp.maximum(self.estimate + self.hidden, self.sd / 3)
        growth = jnp.maximum(1 + score * self.sd / (3 * level), 0) ** 3
        return jnp.maximum(self.estimate + level * (growth - 1), 0)
