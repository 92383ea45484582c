"""What a subject may need and not find."""

import os
from pathlib import Path


class Skip(Exception):
    """The subject cannot be measured here; the message says why."""


def data_folder():
    """The folder of measured data."""
    folder = os.environ.get("BAYESRV_DATA")
    if not folder:
        raise Skip("it needs measured data; set BAYESRV_DATA to their folder")
    if not Path(folder).is_dir():
        raise Skip(f"it needs measured data, and BAYESRV_DATA={folder} is no folder")
    return Path(folder)


def require(*names):
    """Skip the subject on a commit from before these public names."""
    import bayesrv

    if absent := [name for name in names if name not in bayesrv.__all__]:
        raise Skip(f"this commit has no bayesrv.{absent[0]}")
