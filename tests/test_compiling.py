"""Compiled code: kept between processes, replaced when damaged, and dropped without harm."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

from bayesrv import cli, code_cache, compiling

X = np.float32([[4, 1], [1, 3]])


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


@pytest.fixture
def run():
    """Run a kernel as a new process would; gives the number of times that it has been traced."""
    traced = []

    def run(x):
        def kernel(x):
            traced.append(x.shape)
            return {"root": jax.numpy.linalg.cholesky(x)}

        compiling._slots.pop(compiling.call_by_name, None)
        found = compiling.call_by_name(("root", compiling.kinds(x)), kernel, x)
        np.testing.assert_allclose(found["root"], np.linalg.cholesky(x), rtol=1e-5)
        return len(traced)

    return run


def test_code_is_reused_only_for_the_same_shapes_and_source(folder, run, monkeypatch):
    assert [run(X), run(X + 1), run(X[:1, :1])] == [1, 1, 2]
    monkeypatch.setattr(compiling, "_SOURCE", "another release")
    assert run(X) == 3


def test_functions_of_one_name_are_told_apart_by_their_programs(folder):
    assert [compiling.jit(lambda x, k=k: k * x)(1.0) for k in (2, 3, 2)] == [2, 3, 2]
    first = compiling.jit(lambda x, unused: x + 1)
    assert [first(1.0, np.ones(size)) for size in (2, 3)] == [2, 2]
    power = compiling.jit(lambda k, x: x**k, static=0)
    assert [power(k, 2.0) for k in (2, 3)] == [4, 8]


@pytest.mark.parametrize("keep", [0, 50])
def test_damaged_code_is_replaced(folder, run, keep):
    run(X)
    for path in folder.glob("*.code"):
        path.write_bytes(path.read_bytes()[:keep])
    assert [run(X), run(X)] == [2, 2]


def test_code_that_others_could_have_written_is_not_loaded(folder, run):
    run(X)
    for path in folder.glob("*.code"):
        path.chmod(0o666)
    assert [run(X), run(X)] == [2, 2]


def test_code_that_cannot_be_kept_does_no_harm(folder, run):
    run(X)
    for path in list(folder.glob("*.code")):
        path.unlink()
        path.mkdir()
    assert run(X) == 2


def test_code_that_jaxs_own_cache_holds_too_is_stored_whole(folder, run):
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        run(X)
        for path in folder.glob("*.code"):
            path.unlink()
        assert [run(X), run(X)] == [2, 2]
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_the_switch_keeps_nothing(folder, run):
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        assert [run(X), run(X)] == [1, 2]
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not list(folder.glob("*.code"))


def test_the_least_used_entries_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(code_cache, "_MOST_BYTES", 300)
    first, second, third = (code_cache.entry(tmp_path, k) for k in range(3))
    for age, path in enumerate((first, second)):
        code_cache.write(path, bytes(100))
        os.utime(path, (age, age))
    code_cache.read(first)
    code_cache.write(third, bytes(100))
    assert sorted(tmp_path.iterdir()) == sorted([first, third])


def test_products_keep_their_precision_inside_a_callers_trace():
    text = jax.jit(compiling.jit(lambda x: x @ x)).lower(X).as_text()
    assert "HIGHEST" in text


@pytest.mark.slow
def test_a_second_python_process_compiles_nothing_and_no_setting_changes(tmp_path):
    program = """
import jax, numpy as np
from bayesrv.compiling import call_by_name
before = dict(jax.config.values)
def kernel(x):
    print("traced")
    return jax.numpy.linalg.cholesky(x)
print(call_by_name(("root",), kernel, np.float32([[4]]))[0, 0], before == jax.config.values)
"""
    env = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    env["XDG_CACHE_HOME"] = str(tmp_path)
    printed = [subprocess.check_output([sys.executable, "-c", program], env=env) for _ in range(2)]
    assert [text.split() for text in printed] == [[b"traced", b"2.0", b"True"], [b"2.0", b"True"]]


@pytest.mark.slow
@pytest.mark.skipif(not compiling._MAPS.exists(), reason="only Linux counts memory maps")
def test_many_shapes_use_up_neither_the_memory_maps_nor_the_users_code(tmp_path, monkeypatch):
    def count():
        return compiling._MAPS.read_bytes().count(b"\n")

    traced = []
    users = jax.jit(lambda x: traced.append(1) or x + 1)
    kernel = compiling.jit(lambda x: jax.numpy.cumsum(jax.numpy.sin(x)) / x.sum())
    users(1.0), kernel(np.ones(1, "f4"))
    half = count() + 60
    (limit := tmp_path / "limit").write_text(str(2 * half))
    monkeypatch.setattr(compiling, "_MOST_MAPS", limit)
    for size in range(2, 30):
        assert kernel(np.ones(size, "f4"))[-1] == pytest.approx(np.sin(1), rel=1e-5)
        assert count() < half + 60
    assert users(1.0) == 2 and len(traced) == 1


def test_the_command_deletes_a_damaged_entry_of_jaxs_cache(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    for name in ("jit_f-12-cache", "jit_g-34-cache"):
        (tmp_path / name).touch()
    cli._show_warning("Error reading persistent compilation cache entry for 'jit_f': error -5")
    assert [path.name for path in tmp_path.iterdir()] == ["jit_g-34-cache"]
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    "error", [MemoryError("Unable to allocate 11 GiB"), RuntimeError("RESOURCE_EXHAUSTED: 3\nat")]
)
def test_running_out_of_memory_gives_one_line(error, monkeypatch, capsys):
    def run(args):
        raise error

    monkeypatch.setattr("bayesrv.cli.info.run", run)
    assert cli.main(["info", "any.nc"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("bayesrv: error: out of memory")
