"""The command line: arguments, progress and messages.

Each command is a module with ``configure(parser)`` and ``run(args)``. Its docstring is its help,
and it imports nothing heavy until it runs, so that ``--help`` answers at once.
"""

import argparse
import contextlib
import gc
import glob
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from bayesrv import code_cache
from bayesrv.errors import BayesrvError
from bayesrv.version import __version__

_COMMANDS = (
    "demo",
    "simulate",
    "info",
    "invert",
    "dealias",
    "screen",
    "wind",
    "average",
    "kdp",
    "plot",
    "spectrum",
)
_INTERRUPTED = 130
_DAMAGED = re.compile(r"Error reading persistent compilation cache entry for '([^'/]+)'")
_NO_MEMORY = re.compile(
    "RESOURCE_EXHAUSTED|out of memory|bad_alloc|Memory allocation|can't start new thread", re.I
)
"""How XLA, NetCDF and Python's threads report it."""


def program() -> int:
    """`main` for a process that does nothing else."""
    # Importing and tracing make many objects that live to the end, and that Python would
    # search for cycles again and again.
    gc.set_threshold(50_000)
    status = main()
    if status == _INTERRUPTED:
        # Threads may still be compiling, and would abort an orderly exit.
        sys.stdout.flush()
        os._exit(status)
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="bayesrv", description="Bayesian inversion of Doppler weather-radar signals."
    )
    parser.add_argument("--version", action="version", version=f"bayesrv {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in _COMMANDS:
        module = import_module(f"bayesrv.cli.{name}")
        summary = (module.__doc__ or "").splitlines()[0]
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        module.configure(command)
        command.set_defaults(run=module.run)
    args = parser.parse_args(argv)
    _set_up_jax()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return args.run(args) or 0
    except (BayesrvError, OSError) as error:
        _say(f"error: {error}")
        return 1
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not _NO_MEMORY.search(str(error)):
            raise
        cause = str(error).partition("\n")[0] or "an allocation failed"
        _say(f"error: out of memory ({cause}); use fewer rays, gates or workers at a time")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED


def _set_up_jax() -> None:
    """Give JAX the defaults that suit a command, unless the user has arranged otherwise.

    Workers inherit them. A program that calls `main` after importing JAX keeps its own settings.
    """
    if "jax" in sys.modules:
        return
    # JAX would take three quarters of a GPU's memory at once, and leave none for a second worker.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = code_cache.default_folder()
        if folder and os.access(folder, os.W_OK):
            os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Say it in one line. A damaged entry of JAX's cache is deleted instead, for JAX to replace."""
    damaged, folder = _DAMAGED.match(str(message)), os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if damaged and folder:
        with contextlib.suppress(OSError):
            for path in Path(folder).glob(f"{glob.escape(damaged[1])}-*-cache"):
                path.unlink(missing_ok=True)
            return
    _say(f"warning: {message}")


def _say(message: str) -> None:
    print("bayesrv:", " ".join(message.split()), file=sys.stderr)
