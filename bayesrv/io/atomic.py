"""Output that is either whole or absent."""

import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesrv.errors import BayesrvError

PathLike = str | os.PathLike[str]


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
        if not overwrite:
            raise BayesrvError(f"{target}: exists; pass --overwrite to replace it")
    return target


@contextmanager
def atomic_output(
    path: PathLike, *, overwrite: bool, inputs: Iterable[PathLike] = ()
) -> Iterator[Path]:
    """Yield a hidden name beside `path` to write to, and move it there on success."""
    inputs = tuple(inputs)
    target = check_output(path, overwrite=overwrite, inputs=inputs)
    partial = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        check_output(target, overwrite=overwrite, inputs=inputs)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
