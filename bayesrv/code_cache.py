"""Compiled code on disk, so that a new process need not compile it again.

The folder is JAX's ``jax_compilation_cache_dir`` if the user has set that, and otherwise
``bayesrv`` in the user's cache. ``jax_enable_compilation_cache`` turns it off. No setting of JAX's
is changed, so the user's own code is cached only if the user has asked JAX for that.

Each entry starts with a checksum and is written whole or not at all. One that is damaged counts as
absent, and is replaced. Entries hold machine code, so only the user's own are ever loaded.
"""

import contextlib
import hashlib
import os
from pathlib import Path

from bayesrv.atomic import atomic_output
from bayesrv.errors import BayesrvError

_CHECKSUM = hashlib.sha256().digest_size
_MOST_BYTES = 2**30
"""Past this size, the entries that have gone unused for longest are deleted."""


def default_folder() -> Path | None:
    """``bayesrv`` in the user's cache, made if need be; None if it cannot be."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesrv"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def entry(folder: Path, *description: object) -> Path:
    """The file for the code that `description` identifies."""
    return folder / f"bayesrv-{hashlib.sha256(repr(description).encode()).hexdigest()}.code"


def read(path: Path) -> bytes | None:
    """The entry, unless it is missing or damaged, or someone else could have written it."""
    try:
        with path.open("rb") as file:
            status, stored = os.fstat(file.fileno()), file.read()
    except OSError:
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    if hashlib.sha256(stored[_CHECKSUM:]).digest() != stored[:_CHECKSUM]:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return stored[_CHECKSUM:]


def write(path: Path, content: bytes) -> None:
    """Keep an entry if the disk allows. A failure only costs the next process its compiling."""
    with contextlib.suppress(OSError, BayesrvError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with atomic_output(path, overwrite=True) as new:
            new.touch(0o600)
            new.write_bytes(hashlib.sha256(content).digest() + content)
        _prune(path.parent)


def _prune(folder: Path) -> None:
    entries = [(path.stat(), path) for path in folder.glob("bayesrv-*.code")]
    total = 0
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        total += status.st_size
        if total > _MOST_BYTES:
            path.unlink()
