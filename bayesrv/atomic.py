"""Output that is either whole or absent."""

import os
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayesrv.errors import BayesrvError

PathLike = str | os.PathLike[str]
_PROBE_BYTES = 2**22


def check_output(path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()) -> Path:
    """Refuse, before any work is done, an output that could not or should not be written."""
    target = Path(path)
    if target.is_dir():
        raise BayesrvError(f"{target}: is a folder; name the output file")
    if not target.parent.is_dir():
        raise BayesrvError(f"{target}: the folder {target.parent} does not exist")
    if target.exists():
        if any(Path(source).exists() and target.samefile(source) for source in inputs):
            raise BayesrvError(f"{target}: is the input, which is never overwritten")
        if not target.is_file():
            raise BayesrvError(f"{target}: is not an ordinary file")
        if not overwrite:
            raise BayesrvError(f"{target}: exists; pass --overwrite to replace it")
    if not os.access(target.parent, os.W_OK):
        raise BayesrvError(f"{target}: the folder {target.parent} cannot be written to")
    return target


@contextmanager
def atomic_output(
    path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to, and move it there on success."""
    inputs = tuple(inputs)
    target = check_output(path, overwrite=overwrite, inputs=inputs)
    partial = target.with_name(f".{_tag(target)}-{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        check_output(target, overwrite=overwrite, inputs=inputs)
        if overwrite or not _link(partial, target):
            partial.replace(target)
    except (OSError, RuntimeError) as error:
        raise BayesrvError(f"{target}: could not be written ({_cause(error, partial)})") from error
    finally:
        partial.unlink(missing_ok=True)


def remove_partials(targets: Iterable[Path]) -> None:
    """Delete what killed runs left half-written on their way to `targets`."""
    tags = {(target.parent, _tag(target)) for target in targets}
    for folder in {folder for folder, _ in tags}:
        for partial in folder.glob(".????????-????????????.partial*"):
            if (folder, partial.name[1:9]) in tags:
                with suppress(OSError):
                    partial.unlink()


def _cause(error: Exception, partial: Path) -> str:
    """Why writing failed. HDF5 and NetCDF do not say, so the system is asked by writing on."""
    try:
        if partial.exists():
            with partial.open("ab") as file:
                file.write(os.urandom(_PROBE_BYTES))
                os.fsync(file.fileno())
    except OSError as refusal:
        error = refusal
    return " ".join(str(getattr(error, "strerror", None) or error).split())


def _tag(target: Path) -> str:
    return f"{zlib.crc32(os.fsencode(target.name)):08x}"


def _link(partial: Path, target: Path) -> bool:
    """Give `partial` its name, which unlike a rename fails if another run has just taken it."""
    try:
        os.link(partial, target)
    except FileExistsError:
        raise BayesrvError(f"{target}: exists; pass --overwrite to replace it") from None
    except OSError:
        return False  # The file system has no hard links.
    return True
