"""Doppler spectra of any source, in one layout: profiles of gates on a few velocity grids."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesrv.errors import BayesrvError

FEWEST_BINS = 8
Reader = Callable[[tuple[int, ...], slice], np.ndarray]
"""From indices along the outer dimensions and a slice of rays, to (ray, gate, stored bin)."""


class Band(NamedTuple):
    """Gates that share a velocity grid, such as those of one chirp."""

    gates: np.ndarray
    """Their indices in the profile."""
    velocity: np.ndarray
    """The centres of the bins in m/s: even, rising, and positive away."""
    period: float
    """Twice the Nyquist velocity; 0 if the grid is only a part of an unknown interval."""
    read: Reader
    """The stored values, in the order of `velocity`."""

    @property
    def step(self) -> float:
        return float(self.velocity[1] - self.velocity[0])


class Axis(NamedTuple):
    """What the user says of the velocity axis, over what the source says."""

    unit: str | None = None
    nyquist: float | None = None
    flip: bool = False

    def band(self, gates: np.ndarray, velocity: np.ndarray, read: Reader) -> Band:
        """The band whose stored bins lie at `velocity`: m/s, positive away, NaN in padding."""
        velocity = -velocity if self.flip else velocity
        # Chirps with fewer bins are padded with zeros or with a fill value.
        values, counts = np.unique(velocity, return_counts=True)
        real = np.isfinite(velocity) & ~np.isin(velocity, values[counts > 1])
        inner = np.flatnonzero(real)
        if inner.size:
            real[inner[0] : inner[-1]] |= velocity[inner[0] : inner[-1]] == 0
        order = np.flatnonzero(real)[np.argsort(velocity[real])]
        if order.size < FEWEST_BINS:
            raise BayesrvError(f"a spectrum needs {FEWEST_BINS} bins or more, got {order.size}")
        even, step = np.linspace(velocity[order[0]], velocity[order[-1]], order.size, retstep=True)
        if not np.abs(velocity[order] - even).max() < 0.25 * step:
            raise BayesrvError("its velocity bins are not evenly spaced; regrid the spectra first")
        # An FFT's axis is centred on zero or starts there. Any other has been cropped.
        whole = min(abs(even[0] + even[-1]), abs(even[0]), abs(even[-1])) < 2.5 * step
        period = 2 * self.nyquist if self.nyquist else whole * order.size * float(step)
        if 0 < period < (order.size - 2) * step:
            raise BayesrvError(
                f"its axis spans {order.size * step:.3g} m/s, which is more than twice --nyquist"
            )
        return Band(gates, even, period, lambda outer, rays: read(outer, rays)[..., order])


@dataclass(frozen=True)
class Spectra:
    """Spectra that stay in their source until some rays are read."""

    sizes: Mapping[str, int]
    """The dimensions other than velocity, in the source's order."""
    ray_dim: str | None
    gate_dim: str | None
    bands: list[Band]
    coords: xr.Dataset
    """The coordinates that lie along those dimensions."""
    range: np.ndarray | None
    """(gate,) m; None if the gates are not known to lie along a beam."""
    azimuth: np.ndarray
    elevation: np.ndarray
    """(ray,) degrees."""
    units: str
    """Of the stored values; empty if they are not stated."""
    subtracted: bool | None = None
    """Whether the noise was taken off, if the format says."""
    attrs: Mapping[str, Any] = field(default_factory=dict)
    close: Callable[[], None] = lambda: None

    @property
    def outer(self) -> dict[str, int]:
        """Further dimensions, such as beam or polarisation, whose profiles are unrelated."""
        return {dim: n for dim, n in self.sizes.items() if dim not in (self.ray_dim, self.gate_dim)}

    @property
    def shape(self) -> tuple[int, int]:
        """Rays and gates."""
        return self.sizes.get(self.ray_dim or "", 1), self.sizes.get(self.gate_dim or "", 1)

    def picked(self, rays: np.ndarray, gates: np.ndarray) -> "Spectra":
        """Only these `rays`, which are evenly spaced, and these `gates`; both in rising order."""
        stride = int(rays[1] - rays[0]) if rays.size > 1 else 1

        def narrowed(band: Band) -> Band:
            kept = np.isin(band.gates, gates)

            def read(outer: tuple[int, ...], span: slice) -> np.ndarray:
                first, last = rays[span][[0, -1]].tolist()
                return band.read(outer, slice(first, last + 1, stride))[:, kept]

            return band._replace(gates=np.searchsorted(gates, band.gates[kept]), read=read)

        chosen = {dim: k for dim, k in ((self.ray_dim, rays), (self.gate_dim, gates)) if dim}
        return replace(
            self,
            sizes={dim: len(chosen.get(dim, range(n))) for dim, n in self.sizes.items()},
            bands=[band for band in map(narrowed, self.bands) if band.gates.size],
            coords=self.coords.isel(chosen, missing_dims="ignore"),
            range=None if self.range is None else self.range[gates],
            azimuth=self.azimuth[rays],
            elevation=self.elevation[rays],
        )
