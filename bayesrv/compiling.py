"""`jit` for this package: each function is compiled once, and kept between processes.

Products of single-precision matrices keep their full precision, which a GPU would otherwise trade
for speed.
"""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import platform
import secrets
from collections.abc import Callable
from pathlib import Path
from threading import Lock
from typing import Any
from weakref import WeakKeyDictionary

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize

from bayesrv import code_cache

_OPTIONS: dict[str, Any] = {
    # XLA's older code generator for CPUs compiles in half the time.
    "xla_cpu_use_fusion_emitters": False,
    # Its library of kernels is fast at products, and slow at sums as small as ours.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_MODULES = sorted(Path(__file__).parent.rglob("[!.]*.py"))
_SOURCE = hashlib.sha256(b"".join(path.read_bytes() for path in _MODULES)).hexdigest()
"""Of the package, as it was imported."""
_MAPS, _MOST_MAPS = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


class _Slot:
    """The code of one function for one kind of arguments. One thread makes it while others wait."""

    def __init__(self) -> None:
        self.lock = Lock()
        self.code: Callable[..., Any] | None = None


_slots: WeakKeyDictionary[Callable[..., Any], dict[tuple, _Slot]] = WeakKeyDictionary()


def jit(
    function: Callable[..., Any], static: int | tuple[int, ...] = (), *, tuned: bool = True
) -> Callable[..., Any]:
    """As `jax.jit` with the positions `static`. Inside a trace it is just that.

    Stored code is found by the traced program. Unless `tuned` is false, XLA is set for many small
    operations, which slows long chains of arithmetic on large arrays.
    """
    fixed = (static,) if isinstance(static, int) else static
    plain = jax.jit(function, static_argnums=fixed)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        arrays = tuple(value for k, value in enumerate(arguments) if k not in fixed)
        if _left_to_jax(jax.tree.leaves(arrays)):
            with jax.default_matmul_precision("highest"):
                return plain(*arguments)

        def of_arrays(*arrays: Any) -> Any:
            rest = iter(arrays)
            return function(*(a if k in fixed else next(rest) for k, a in enumerate(arguments)))

        kind = (
            kinds(arrays),
            tuple(arguments[k] for k in fixed),
            jax.config.values["jax_enable_x64"],
        )
        return _kept(function, kind, lambda: _code(of_arrays, arrays, None, tuned))(*arrays)

    return run


def call_by_name(name: tuple, function: Callable[..., Any], *arrays: Any) -> Any:
    """``function(*arrays)``, compiled with double precision allowed.

    Stored code is found by the package's source and by `name`, which spares the tracing too. So the
    text of `name` must tell the function and the `kinds` of the arrays from all others.
    """
    with jax.enable_x64(True):
        return _kept(call_by_name, name, lambda: _code(function, arrays, name))(*arrays)


def kinds(arrays: Any) -> tuple:
    """All that compiled code knows of a tree of arrays."""
    leaves, structure = jax.tree.flatten(arrays)
    return structure, *(
        (leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False))
        if hasattr(leaf, "dtype")
        else type(leaf)
        for leaf in leaves
    )


def tracing(*trees: Any) -> bool:
    """Whether a transformation of JAX's is under way."""
    # A caller's trace may pass only constants, but then even a new array is traced.
    leaves = jax.tree.leaves((trees, jax.lax.iota(np.int32, 1)))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of `_OPTIONS` that this XLA knows."""
    known = {}
    for name, value in _OPTIONS.items():
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0).lower().compile({name: value})
            known[name] = value
    return known


def short_of_memory_maps() -> bool:
    """Whether the process holds half of the memory maps that Linux allows it."""
    try:
        return _MAPS.read_bytes().count(b"\n") > int(_MOST_MAPS.read_text()) / 2
    except OSError:
        return False


def make_room() -> None:
    """Drop this package's compiled code, and no one else's, if memory maps are running short.

    Each length of dwell takes thousands, and a process that runs out of them crashes.
    """
    if short_of_memory_maps():
        _slots.clear()
        gc.collect()


def _left_to_jax(leaves: list) -> bool:
    """Whether the call is traced, is being debugged, or has been placed on chosen devices."""
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_default_device:
        return True
    return tracing(leaves) or any(getattr(leaf, "committed", False) for leaf in leaves)


def _kept(owner: Any, kind: tuple, make: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    slot = _slots.setdefault(owner, {}).setdefault(kind, _Slot())
    with slot.lock:
        if slot.code is None:
            make_room()
            slot.code = make()
        return slot.code


def _code(
    function: Callable[..., Any], arrays: tuple, name: tuple | None, tuned: bool = True
) -> Callable[..., Any]:
    """The compiled code of ``function(*arrays)``, from the disk if it is there."""

    # JAX holds on to code for as long as its function lives, so it is given a passing one.
    def passing(*arrays: Any) -> Any:
        return function(*arrays)

    # Code that JAX has taken from its own cache cannot be stored again, and a new name avoids that.
    passing.__name__ = f"bayesrv_{secrets.token_hex(8)}"

    def lower() -> Any:
        with jax.default_matmul_precision("highest"):
            return jax.jit(passing).lower(*arrays)

    options = compiler_options if tuned else dict
    folder, inputs = _folder(), jax.tree.structure((arrays, {}))
    if folder is None:
        return lower().compile(options())
    index = code_cache.entry(folder, _machine(), _SOURCE, name)
    if name and (stored := code_cache.read(index)):
        filename, outputs = pickle.loads(stored)
        if code := _load(folder / filename, inputs, outputs):
            return code
    lowered = lower()
    program = lowered.as_text().replace(passing.__name__, "_lambda")
    path = code_cache.entry(folder, _machine(), tuned and _OPTIONS, kinds(arrays), program)
    code = _load(path, inputs, lowered.out_tree)
    if code is None:
        code = lowered.compile(options())
        with contextlib.suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
            code_cache.write(path, serialize(code)[0])
    if name:
        code_cache.write(index, pickle.dumps((path.name, lowered.out_tree)))
    return code


def _load(path: Path, inputs: Any, outputs: Any) -> Callable[..., Any] | None:
    stored = code_cache.read(path)
    if stored is None:
        return None
    _link_lapack()
    try:
        return deserialize_and_load(stored, inputs, outputs, execution_devices=jax.devices()[:1])
    except jax.errors.JaxRuntimeError:
        return None


@functools.cache
def _link_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers one, and stored code needs them too."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def _folder() -> Path | None:
    config: Any = jax.config
    chosen = config.jax_compilation_cache_dir
    if not config.jax_enable_compilation_cache or chosen == "" or "://" in str(chosen):
        return None
    return Path(chosen) if chosen else code_cache.default_folder()


@functools.cache
def _machine() -> tuple:
    """All that compiled code depends on besides its program. Machines may share a home folder."""
    processor = [platform.machine(), platform.processor()]
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor += sorted({line for line in lines if line.startswith(("flags", "Features"))})
    device = jax.devices()[0]
    versions = jax.__version__, jaxlib.__version__, np.__version__, platform.python_version()
    backend = device.device_kind, device.client.platform_version, os.environ.get("XLA_FLAGS")
    return processor, versions, backend
