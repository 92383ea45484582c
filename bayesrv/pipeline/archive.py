"""Many files, each to its own result: what to do, what is done already, and what went wrong."""

import hashlib
import json
import os
import time
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from bayesrv.atomic import PathLike, atomic_output, check_output
from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.reading import damaged, naming
from bayesrv.io.results import save
from bayesrv.io.sweeps.opening import our_attrs
from bayesrv.radar.model import Model
from bayesrv.version import __version__

JOB_ATTR = "bayesrv_job"
"""Root attribute of a result: a digest of the release, command, options and input that made it."""
_NOT_DATA = (".txt", ".md", ".toml", ".json", ".csv", ".log", ".png", ".pdf", ".py", ".m", ".ipynb")
_ENDINGS = (
    *(".nc", ".nc4", ".h5", ".hdf5", ".hdf", ".iwrf", ".iwrf_ts", ".tsarchive", ".npz", ".npy"),
    *(".mat", ".raw", ".vol", ".mvol", ".uf", ".gz", ".bz2"),
)


class Job(NamedTuple):
    """One input, and where its result goes."""

    source: Path
    target: Path


class Outcome(NamedTuple):
    """What became of a job."""

    job: Job
    state: Literal["done", "skipped", "failed"]
    seconds: float = 0.0
    notes: tuple[str, ...] = ()
    """The warnings, or the cause of failure."""


@dataclass(frozen=True)
class Task:
    """What is done to every file: ``function(path, progress=..., **options)``, then `save`."""

    function: Callable[..., Any]
    options: Mapping[str, Any]
    overwrite: bool = False
    writes: bool = False
    """For results too large for memory: the function takes a file and its root attributes after
    the path, and writes that file itself."""

    def run(self, job: Job, *, progress: bool = False) -> None:
        """Do one job, or raise."""
        self._make(job, self._digest(job.source), progress)

    def attempt(self, job: Job, *, progress: bool = False) -> Outcome:
        """Do one job unless it is done already. Nothing that goes wrong with it is raised."""
        began = time.monotonic()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", BayesrvWarning)
            try:
                digest = self._digest(job.source)
                if job.target.is_file() and not self.overwrite:
                    if _recorded_digest(job.target) == digest:
                        return Outcome(job, "skipped")
                    raise BayesrvError(
                        f"{job.target}: exists, from other options, input or release; "
                        "pass --overwrite to replace it"
                    )
                job.target.parent.mkdir(parents=True, exist_ok=True)
                self._make(job, digest, progress)
            except Exception as error:
                return failure(job, error, time.monotonic() - began)
        notes = (str(w.message) for w in caught if issubclass(w.category, BayesrvWarning))
        return Outcome(job, "done", time.monotonic() - began, tuple(dict.fromkeys(notes)))

    def _make(self, job: Job, digest: str, progress: bool) -> None:
        read = [value for value in self.options.values() if isinstance(value, Path)]
        check_output(job.target, overwrite=self.overwrite, inputs=[job.source, *read])
        if self.writes:
            with atomic_output(job.target, overwrite=self.overwrite) as partial:
                attrs = {JOB_ATTR: digest}
                self.function(job.source, partial, attrs, progress=progress, **self.options)
            return
        result = self.function(job.source, progress=progress, **self.options)
        result.attrs[JOB_ATTR] = digest
        save(result, job.target, overwrite=self.overwrite)

    def _digest(self, source: Path) -> str:
        def stand_in(value: Any) -> str:
            if isinstance(value, Model):
                return value.text
            return _checksum(value) if isinstance(value, Path) else repr(value)

        given = {name: value for name, value in self.options.items() if value is not None}
        recipe = [__version__, self.function.__name__, given, source]
        text = json.dumps(recipe, sort_keys=True, default=stand_in)
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def failure(job: Job, error: BaseException, seconds: float = 0.0) -> Outcome:
    """The outcome of a job that ended in `error`."""
    cause = str(error) if isinstance(error, BayesrvError) else f"{type(error).__name__}: {error}"
    return Outcome(job, "failed", seconds, (cause,))


def plan(inputs: Sequence[PathLike], folder: PathLike, ending: str = ".nc") -> list[Job]:
    """A job for each file among `inputs` or below them, with its own result in `folder`.

    Results keep the inputs' names and the layout of their folders, and get this `ending`.
    """
    output = Path(folder).absolute()
    if output.exists() and not output.is_dir():
        raise BayesrvError(f"{folder}: is a file, but many inputs need an output folder")
    given = [Path(os.path.abspath(path)) for path in inputs]
    if any(path.resolve() == output.resolve() for path in given):
        raise BayesrvError(f"{folder}: is an input; results need a folder of their own")
    found = {file.resolve(): file for path in given for file in _files(path, output.resolve())}
    if not found:
        raise BayesrvError(f"{', '.join(map(str, inputs))}: no files to work on")
    present = [path for path in given if path.exists()] or given
    root = Path(os.path.commonpath([path if path.is_dir() else path.parent for path in present]))
    names = {
        file: file.relative_to(root) if file.is_relative_to(root) else Path(file.name)
        for file in found.values()
    }
    # Case is folded because it is on the file systems of macOS and Windows.
    uses = Counter(str(_result_name(name, ending)).lower() for name in names.values())
    jobs, taken = [], set()
    for file, name in names.items():
        shared = uses[str(_result_name(name, ending)).lower()] > 1
        target = output / (f"{name}{ending}" if shared else _result_name(name, ending))
        if target.resolve() in found:
            raise BayesrvError(f"{target}: is an input, which is never overwritten")
        if target in taken:
            raise BayesrvError(f"{target}: would be the result of two inputs; rename {file.name}")
        taken.add(target)
        jobs.append(Job(file, target))
    return jobs


def _files(path: Path, output: Path) -> Iterator[Path]:
    """`path` itself, or if it is a folder the files below it that may hold data."""
    if not path.is_dir():
        yield path
        return
    try:
        children = sorted(path.iterdir())
    except OSError:
        yield path  # Its job fails, and says why.
        return
    for child in children:
        if child.name.startswith(".") or child.resolve() == output:
            continue
        if not child.is_dir():
            yield from [] if child.suffix.lower() in _NOT_DATA else [child]
        elif not child.is_symlink():
            yield from _files(child, output)


def _result_name(name: Path, ending: str) -> Path:
    """`name` with this `ending`. What follows a dot is often a time or a site, and is kept."""
    while name.suffix.lower() in _ENDINGS:
        name = name.with_suffix("")
    return name.with_name(f"{name.name}{ending}")


def _checksum(path: Path) -> str:
    """Of the contents, so that copying or touching an archive does not undo the work on it."""
    total = size = 0
    with naming(str(path)):
        if not path.is_file():
            raise BayesrvError("is not a readable file" if path.exists() else "no such file")
        with path.open("rb") as file:
            while chunk := file.read(2**20):
                total, size = zlib.crc32(chunk, total), size + len(chunk)
    return f"{size}:{total:08x}"


def _recorded_digest(result: Path) -> str | None:
    try:
        with damaged("a result"):
            return our_attrs(result).get(JOB_ATTR)
    except BayesrvError:
        return None
