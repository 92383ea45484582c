"""Output is whole or absent, and replaces nothing unasked."""

import errno
import os
import subprocess
import sys

import pytest

from bayesrv import BayesrvError
from bayesrv.atomic import atomic_output, remove_partials


@pytest.fixture
def earlier(tmp_path):
    (tmp_path / "out.nc").write_text("earlier")
    return tmp_path / "out.nc"


def write(path, meanwhile=lambda: None, **keywords):
    with atomic_output(path, **keywords) as partial:
        partial.write_text("later")
        meanwhile()


def contents(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def test_a_file_is_replaced_only_on_request(earlier):
    with pytest.raises(BayesrvError, match="--overwrite"):
        write(earlier, overwrite=False)
    assert earlier.read_text() == "earlier"
    write(earlier, overwrite=True)
    write(earlier.with_name("new.nc"), overwrite=False)
    assert contents(earlier.parent) == {"out.nc": "later", "new.nc": "later"}


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_the_input_is_never_replaced_under_any_name(earlier, link):
    link(earlier, alias := earlier.with_name("alias.nc"))
    for target, source in ((earlier, earlier), (earlier, alias), (alias, earlier)):
        with pytest.raises(BayesrvError, match="is the input"):
            write(target, overwrite=True, inputs=[source])
    assert earlier.read_text() == "earlier"


def test_a_full_disk_leaves_the_earlier_result(earlier):
    def fail():
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(BayesrvError, match=r"out\.nc: could not be written .No space"):
        write(earlier, fail, overwrite=True)
    assert contents(earlier.parent) == {"out.nc": "earlier"}


def test_a_result_that_appears_meanwhile_is_kept(tmp_path):
    target = tmp_path / "out.nc"
    with pytest.raises(BayesrvError, match="exists"):
        write(target, lambda: target.write_text("another run's"), overwrite=False)
    assert contents(tmp_path) == {"out.nc": "another run's"}


def test_only_ordinary_files_are_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (("pipe", "ordinary"), (".", "folder"), ("no/out.nc", "does not exist")):
        with pytest.raises(BayesrvError, match=cause):
            write(tmp_path / name, overwrite=True)


def test_a_killed_run_leaves_the_earlier_result_and_litter_that_can_be_removed(earlier):
    script = (
        "import os, sys; from bayesrv.atomic import atomic_output\n"
        "with atomic_output(sys.argv[1], overwrite=True) as partial:\n"
        "    partial.write_text('half'); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script, earlier]).returncode == -9
    remove_partials([earlier.with_name("other.nc")])
    assert sorted(contents(earlier.parent).values()) == ["earlier", "half"]
    remove_partials([earlier])
    assert contents(earlier.parent) == {"out.nc": "earlier"}


def test_the_cause_that_netcdf_hides_is_named(tmp_path):
    script = (
        "import os, resource, sys, netCDF4, numpy; from bayesrv.atomic import atomic_output\n"
        "resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5))\n"
        "with atomic_output(sys.argv[1], overwrite=True) as partial:\n"
        "    with netCDF4.Dataset(partial, 'w') as file:\n"
        "        file.createDimension('n', 10**5)\n"
        "        file.createVariable('x', 'f8', 'n')[:] = numpy.arange(10**5)"
    )
    command = [sys.executable, "-B", "-c", script, tmp_path / "out.nc"]
    said = subprocess.run(command, capture_output=True, text=True).stderr
    assert f"could not be written ({os.strerror(errno.EFBIG)})" in said and not contents(tmp_path)
