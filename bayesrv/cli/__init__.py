"""The command line: arguments, progress and messages.

Each command is a module with ``configure(parser)`` and ``run(args)``. Its docstring is its help,
and it imports nothing heavy until it runs, so that ``--help`` answers at once.
"""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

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
    "plot",
    "spectrum",
)
_INTERRUPTED = 130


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
    _keep_compiled_code()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            return args.run(args) or 0
    except (BayesrvError, OSError) as error:
        _say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        _say("interrupted")
        return _INTERRUPTED


def _keep_compiled_code() -> None:
    """Have JAX keep what it compiles in the user's cache, unless the user has arranged otherwise.

    A program that calls `main` after importing JAX keeps its own settings.
    """
    if "jax" in sys.modules or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesrv"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def _say(message: str) -> None:
    print("bayesrv:", " ".join(message.split()), file=sys.stderr)
