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

_OPTIONS = {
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
    function: Callable[..., Any], static: int | tuple[int, ...] = (), *, by_name: bool = False
) -> Callable[..., Any]:
    """As `jax.jit` with the positions `static`. Inside a trace it is just that.

    Stored code is found by the traced program. With `by_name` it is found by the function's name
    and the package's source, which spares the tracing too. That is only for functions at the top
    of this package's modules, whose static arguments are plain values.
    """
    fixed = (static,) if isinstance(static, int) else static
    plain = jax.jit(function, static_argnums=fixed)

    def lower(arguments: tuple) -> Any:
        # JAX holds on to code for as long as its function lives, so it is given a passing one.
        passing = functools.wraps(function)(lambda *arguments: function(*arguments))
        return jax.jit(passing, static_argnums=fixed).lower(*arguments)

    @functools.wraps(function)
    def run(*arguments: Any) -> Any:
        arrays = tuple(value for k, value in enumerate(arguments) if k not in fixed)
        leaves, structure = jax.tree.flatten((arrays, {}))
        with jax.default_matmul_precision("highest"):
            if _left_to_jax(leaves):
                return plain(*arguments)
            constants = tuple(arguments[k] for k in fixed)
            kind = structure, tuple(map(_kind, leaves)), constants, jax.config.jax_enable_x64
            slot = _slots.setdefault(function, {}).setdefault(kind, _Slot())
            with slot.lock:
                if slot.code is None:
                    make_room()
                    name = (function.__module__, function.__qualname__, kind) if by_name else None
                    slot.code = _code(lambda: lower(arguments), structure, name)
            return slot.code(*arrays)

    return run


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


def _kind(leaf: Any) -> tuple:
    if not hasattr(leaf, "dtype"):
        return (type(leaf).__name__,)
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _code(lower: Callable[[], Any], inputs: Any, name: tuple | None) -> Callable[..., Any]:
    """The code of the program ``lower()``, from the disk if it is there."""
    folder = _folder()
    if folder is None:
        return lower().compile(compiler_options())
    index = code_cache.entry(folder, _machine(), _SOURCE, name)
    if name and (stored := code_cache.read(index)):
        filename, outputs = pickle.loads(stored)
        if code := _load(folder / filename, inputs, outputs):
            return code
    lowered = lower()
    path = code_cache.entry(folder, _machine(), _OPTIONS, str(inputs), lowered.as_text())
    code = _load(path, inputs, lowered.out_tree)
    if code is None:
        # Code that JAX takes from its own cache cannot be stored again. An option that has no
        # effect, with a new value each time, makes JAX compile afresh.
        afresh = {"xla_dump_max_hlo_modules": secrets.randbelow(2**31)}
        code = lowered.compile(compiler_options() | afresh)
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
