"""The package as it was at another commit."""

import io
import os
import subprocess
import tarfile
from pathlib import Path

ROOT = Path(__file__).parents[3]
PRODUCT = "bayesrv", "models"


class GitError(Exception):
    pass


def git(*words):
    done = subprocess.run(["git", *words], cwd=ROOT, capture_output=True)
    if done.returncode:
        raise GitError(f"git {' '.join(words)}: {done.stderr.decode().strip()}")
    return done.stdout


def name_of(revision=None):
    """The short hash of a revision, or of the working tree with a note if its product differs."""
    short = git("rev-parse", "--short", "--verify", f"{revision or 'HEAD'}^{{commit}}")
    changed = revision is None and git("status", "--porcelain", "--", *PRODUCT)
    return short.decode().strip() + (" with changes" if changed else "")


def extract(revision, folder):
    """Put the package, without its tests, in `folder`, which can then go on the import path."""
    with tarfile.open(fileobj=io.BytesIO(git("archive", revision, *PRODUCT))) as files:
        files.extractall(folder, filter="data")
    return Path(folder)


def cache_folder():
    """Where compiled code is kept from one run of the scorecard to the next."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    folder = home / "bayesrv-scorecard"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder
