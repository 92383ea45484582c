"""Results as a DataTree, and as CfRadial 1 or ODIM files."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from bayesrv.atomic import PathLike, atomic_output
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io import profiles
from bayesrv.io.locks import LOCK
from bayesrv.io.sweeps.cfradial.amend import amend_cfradial
from bayesrv.io.sweeps.cfradial.read import read_cfradial
from bayesrv.io.sweeps.cfradial.write import write_cfradial
from bayesrv.io.sweeps.odim.amend import amend_odim
from bayesrv.io.sweeps.odim.read import read_odim
from bayesrv.io.sweeps.odim.write import write_odim
from bayesrv.io.sweeps.opening import File, is_file, open_sweeps
from bayesrv.io.sweeps.original import amendments, new_attrs, original_of
from bayesrv.io.sweeps.volume import assemble, site_of, sweeps_of, sweeps_with_carrier
from bayesrv.version import __version__

FORMAT = 2
"""Raised whenever an earlier release would misread what this one writes."""
ODIM_ENDINGS = (".h5", ".hdf5")


def build_tree(
    sweeps: Sequence[xr.Dataset],
    *,
    latitude: float | None = None,
    longitude: float | None = None,
    altitude: float | None = None,
    attrs: Mapping[Any, Any] | None = None,
    source: PathLike | None = None,
) -> xr.DataTree:
    """A result from its sweeps, stamped with the release and the format.

    Each sweep has fields on (ray, range) and an azimuth, elevation and time for each ray; the
    scan mode and fixed angle are inferred if absent. `source` is the file that the result was
    made from, which `save` will refuse to replace.
    """
    stamp = {"bayesrv_version": __version__, "bayesrv_format": FORMAT}
    tree = assemble(sweeps, (latitude, longitude, altitude), {**(attrs or {}), **stamp})
    if source is not None:
        tree.encoding["source"] = str(Path(source).absolute())
    return tree


def result_from(
    volume: xr.DataTree, sweeps: Sequence[xr.Dataset], attrs: Mapping[Any, Any]
) -> xr.DataTree:
    """A result with these `sweeps` and `attrs`, and the site and source of `volume`."""
    latitude, longitude, altitude = site_of(volume)
    tree = build_tree(
        sweeps, latitude=latitude, longitude=longitude, altitude=altitude, attrs=attrs
    )
    tree.encoding.update(volume.encoding)
    return tree


def options_of(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The options of the command that made a result; none for any other volume."""
    try:
        options = json.loads(str(attrs.get("bayesrv_options", "{}")))
    except ValueError:
        return {}
    return options if isinstance(options, dict) else {}


def save(tree: xr.DataTree | xr.Dataset, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a result as CfRadial 1, or as ODIM if `path` ends in ``.h5`` or ``.hdf5``.

    A result that was made from a file of that same format is written as that file, with our
    fields added and the gates that `screen` rejected blanked; all else in it stays as it was.
    The file appears whole or not at all. Several threads may save at once.

    Args:
        tree: a result of `invert`, `dealias`, `kdp`, `average` or `screen`; or a Dataset from
            `wind_profile`, which is written as NetCDF or as ODIM's vertical profile.
        path: the file to write.
        overwrite: replace an existing file. The one that the result was made from never is.
    """
    is_odim = Path(path).suffix.lower() in ODIM_ENDINGS
    if isinstance(tree, xr.Dataset) and profiles.is_profile(tree):
        with _output(tree, path, overwrite) as partial:
            (profiles.write_odim if is_odim else profiles.write_netcdf)(tree, partial)
        return
    tree = open_result(tree)
    stamp = {"bayesrv_version": __version__, **tree.attrs, "bayesrv_format": FORMAT}
    with LOCK:  # The tree may still be reading from a file.
        sweeps = [sweep.compute() for sweep in sweeps_with_carrier(tree)]
        site = site_of(tree) if "latitude" in tree.variables else site_of(sweeps[0])
    volume = assemble(sweeps, site, stamp)
    kind, notes = "ODIM" if is_odim else "CfRadial 1", []
    with _output(tree, path, overwrite) as partial:
        if not _amend(volume, partial, kind):
            partial.unlink(missing_ok=True)
            if is_odim:
                write_odim(volume, partial)
            else:
                notes = write_cfradial(volume, partial)
    for note in notes:
        warnings.warn(f"{path}: {note}", BayesrvWarning, stacklevel=2)


@contextmanager
def _output(result: xr.DataTree | xr.Dataset, path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Where to write `result`, which never replaces the file that it was made from."""
    inputs = [result.encoding["source"]] if "source" in result.encoding else []
    with atomic_output(path, overwrite=overwrite, inputs=inputs) as partial:
        try:
            yield partial
        except BayesrvError as error:
            raise BayesrvError(f"{path}: could not be written ({error})") from error


def _amend(volume: xr.DataTree, path: Path, kind: str) -> bool:
    """Write the file that `volume` was read from, with its changes, if that is all they are."""
    original = original_of(volume)
    if original is None or original.kind != kind:
        return False
    read, amend = (read_odim, amend_odim) if kind == "ODIM" else (read_cfradial, amend_cfradial)
    path.write_bytes(original.image)
    stored = read(path)
    if (sweeps := amendments(volume, stored)) is None:
        return False
    ours = [key for key in stored.attrs if str(key).startswith("bayesrv_")]
    attrs: dict[Any, Any] = {key: None for key in ours if key not in volume.attrs}
    return amend(path, sweeps, attrs | new_attrs(volume.attrs, stored.attrs))


def open_result(source: File | xr.DataTree | xr.Dataset) -> xr.DataTree:
    """Read what `save` wrote, into memory. A DataTree is checked and passed through."""
    if isinstance(source, xr.DataTree):
        # xradar drops our attributes, so a tree without them may still be a result.
        check_format({"bayesrv_format": FORMAT, **source.attrs}, "the result: ")
        if not sweeps_of(source):
            raise BayesrvError("the DataTree holds no sweeps")
        return source
    if not is_file(source):
        raise BayesrvError(
            f"expected a result as a DataTree or a path, got {type(source).__name__}"
        )
    tree = open_sweeps(source, vet=check_format)
    tree.attrs["bayesrv_format"] = int(tree.attrs["bayesrv_format"])
    return tree


def check_format(attrs: Mapping[Any, Any], prefix: str = "") -> None:
    """Refuse what is no result, or one of a later release; `prefix` starts the message."""
    number = attrs.get("bayesrv_format")
    if number is None:
        raise BayesrvError(f"{prefix}is not a bayesrv result; run invert or dealias on it first")
    if str(number) not in map(str, range(1, FORMAT + 1)):
        raise BayesrvError(
            f"{prefix}has result format {number}, and this release reads up to {FORMAT}; "
            "upgrade bayesrv"
        )
