"""Damage sweep files at random, and read them under a cap on memory and time.

    python -m tests.benchmarks.fuzz_sweeps [FILES [FIRST_SEED]]

FILES whole files of each format are opened, and every fourth that opens is saved in both formats
and opened again. The two parsers that work on plain values get 125 times as many inputs each.
An input must give a well-formed result or a one-line refusal. Anything else is a failure.
"""

import copy
import resource
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import redirect_stdout, suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from bayesrv.errors import BayesrvError, BayesrvWarning
from bayesrv.io.results import open_result, save
from bayesrv.io.sweeps.odim.geometry import Geometry
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.platform import motion_of
from bayesrv.io.sweeps.pulsing import stated_nyquist
from bayesrv.io.sweeps.volume import field_names, sweeps_of
from bayesrv.io.times import decode_times
from tests import sweep_files as files

HEADROOM, MOST_SECONDS = 512 * 2**20, 10
NUMBERS = (0, 1, -1, 2, 7, 90, 360, -9999, 2**31 - 1, -(2**31), 0.5, 1e-30, 1e30, np.nan, np.inf)
WORDS = ("", " ", "x", "12", "1,2:3", "RHI", "rhi", "km", "true", "é\n", "9" * 400, "time", "5 m/s")
RAY = np.arange(8.0)
GEOMETRY = {
    "what": files.odim_items()["dataset1/what"],
    "where": files.odim_items(8, 4)["dataset1/where"]
    | {"startaz": 10.0, "stopaz": 50.0, "az_angle": None, "angles": RAY, "range": 2.0},
    "how": dict.fromkeys(("startazA", "stopazA", "startelA", "stopelA", "elangles"), RAY)
    | {"startT": files.NOON + RAY, "stopT": files.NOON + RAY, "astart": -0.5, "rpm": -2.0}
    | dict.fromkeys(("azangles", "aztimes"), ",".join(["1:2"] * 8)),
}
UNITS = ("seconds since 2023-09-18 08:17:01 0:00", "days since 2024-05-01T12:00:00.5+05:30")


def pick(options, rng):
    return options[rng.integers(len(options))]


def other(value, rng):
    """Something in place of an attribute or an array; None removes it."""
    kind = rng.integers(6)
    if kind == 0:
        return None
    if not isinstance(value, np.ndarray) or not value.size or not value.ndim:
        number = pick(NUMBERS, rng)
        return pick((number, number, np.full(rng.integers(4), number), pick(WORDS, rng)), rng)
    if kind == 1:
        return value[: rng.integers(len(value) + 1)]
    if kind == 2:
        return pick((value.T, value.ravel(), value[None], value[::-1], value[:1].reshape(-1)), rng)
    if value.dtype.kind not in "iuf":
        return np.frombuffer(rng.bytes(value.nbytes), value.dtype).reshape(value.shape)
    with np.errstate(all="ignore"):
        value = value.astype(pick((value.dtype, "f4", "f8", "i1", "u2", "i8"), rng))
        where = rng.random(value.shape) < pick((0.1, 0.5, 1), rng)
        return np.where(where, np.float64(pick(NUMBERS, rng)).astype(value.dtype), value)


def mutated_groups(items, rng):
    items = copy.deepcopy(items)
    for _ in range(rng.integers(1, 5)):
        name = pick(list(items), rng)
        if isinstance(items[name], dict) and rng.random() < 0.95:
            key = pick(list(items[name]), rng)
            items[name][key] = other(items[name][key], rng)
        else:
            items[name] = other(items[name], rng) if isinstance(items[name], np.ndarray) else None
    return items


def mutated_table(items, rng):
    items = dict(items)
    keys = ("units", "scale_factor", "add_offset", "missing_value", "valid_range", "_Unsigned")
    for name in rng.choice(list(items), rng.integers(1, 4), replace=False):
        dims, values, attrs = items[name]
        if rng.random() < 0.35:
            attrs = attrs | {pick(keys, rng): other(None, rng)}
            items[name] = dims, values, {k: x for k, x in attrs.items() if x is not None}
        elif (new := other(np.asarray(values), rng)) is None or isinstance(new, str):
            items[name] = None
        elif np.shape(new) == np.shape(values):
            items[name] = dims, new, {k: x for k, x in attrs.items() if k != "_FillValue"}
        else:
            items[name] = tuple(f"n{size}" for size in np.shape(new)), new, {}
    return items


def mutated_bytes(content, rng, reach):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, word = rng.integers(reach), str(pick(NUMBERS + WORDS[:-3], rng)).encode()
        new = pick((word, word[:1], rng.bytes(1), b""), rng)
        content[at : at + pick((len(new), len(new), rng.integers(4)), rng)] = new
    return bytes(content)


def odim(path, rng):
    extras = {"dataset1/how": GEOMETRY["how"] | {"highprf": 600, "lowprf": 450, "nomTXpower": 250}}
    files.write_hdf(path, mutated_groups(files.odim_items(8, 4) | extras, rng))


def gamic(path, rng):
    items, _ = files.gamic_items(RAY, RAY + 1)
    changes = mutated_groups(items, rng)
    if not isinstance(changes["scan0/moment_0"], np.ndarray):
        del changes["scan0/moment_0"]
    files.write_gamic(path, RAY, RAY + 1, changes)


def rainbow(path, rng):
    keys = ("posangle", "rangestep", "anglestep", "antspeed", "start_range", "lowprf", "pw_usec")
    header = {pick(keys, rng): pick(NUMBERS + WORDS, rng) for _ in range(2)}
    content = files.write_rainbow(path, RAY, RAY + 1, **header).read_bytes()
    path.write_bytes(mutated_bytes(content, rng, len(content)) if rng.random() < 0.5 else content)


def cfradial(path, rng):
    items = files.cfradial_items(4, 4)
    steps = (("time",), np.repeat([250.0, 500], [5, 4]), {})
    gates = {"ray_start_range": steps, "ray_gate_spacing": steps}
    items |= pick(({}, files.ragged(items), gates), rng)
    files.write_netcdf(
        path, mutated_table(items, rng), model=pick(("NETCDF4", "NETCDF3_64BIT_DATA"), rng)
    )


def cfradial2(path, rng):
    table = files.cfradial_items(4, 4)
    names = ("time", "range", "azimuth", "elevation", "velocity", "r_calib_index", "pulse_width")
    items = {f"sweep_0/{name}": table[name] for name in names} | {"latitude": table["latitude"]}
    items["radar_calibration/radar_constant_h"] = table["r_calib_radar_constant_h"]
    files.write_netcdf(path, mutated_table(items, rng))


def profiles(path, rng):
    table = files.cfradial_items(4, 4)
    names = ("time", "range", "elevation", "velocity", "latitude", "nyquist_velocity")
    attrs = {pick(("prf", "frequency", "lon", "nyquist"), rng): pick(NUMBERS + WORDS, rng)}
    files.write_netcdf(path, mutated_table({name: table[name] for name in names}, rng), **attrs)


def platform(path, rng):
    """An aircraft's navigation, or a cloud radar's chirps, beside a table that is sound."""
    table = files.cfradial_items(4, 4)
    if rng.random() < 0.3:
        chirps = {"MaxVel": (("chirp",), [9.0, 5], {}), "RngOffs": (("chirp",), [0, 2], {})}
        items = mutated_table(chirps | {name: table[name] for name in ("time", "range")}, rng)
        files.write_netcdf(path, items | {"velocity": table["velocity"]})
        return
    names = ("latitude", "longitude", "altitude", "eastward_velocity", "northward_velocity")
    names += ("rotation", "tilt", "heading", "roll")
    items = {name: (("time",), 10 + np.arange(9) / 1e3, {}) for name in names}
    items |= {"georefs_applied": (("time",), np.zeros(9, "i1"), {}), "time": table["time"]}
    items = mutated_table(items | {"tilt_correction": ((), 0.5, {})}, rng)
    files.write_netcdf(path, table | items, platform_type=pick(("ship", "aircraft_tail"), rng))


def check_file(write, folder, rng):
    path = folder / "fuzzed"
    while True:
        path.unlink(missing_ok=True)
        with suppress(RuntimeError):  # The NetCDF library does not write every layout.
            write(path, rng)
            break
    yield
    try:
        tree = open_sweeps(path)
    except BayesrvError as error:
        assert str(error).startswith(f"{path}: ") and not isinstance(error.__cause__, Warning)
        raise
    for sweep in sweeps_of(tree):
        assert sweep["time"].dtype.kind == "M" and np.isfinite(sweep["range"]).all()
        assert sweep["time"].shape == sweep["azimuth"].shape == sweep["elevation"].shape
        if (motion := motion_of(sweep, tree)) is not None:
            assert motion.velocity is None or np.isfinite(motion.velocity).all()
        stated_nyquist(sweep)
        for name in field_names(sweep):
            assert sweep[name].shape == (sweep["time"].size, sweep["range"].size)
    for suffix in (".nc", ".h5") if rng.random() < 0.25 else ():
        try:
            save(tree, path.with_suffix(suffix), overwrite=True)
        except BayesrvError as error:
            assert "ODIM cannot hold" in str(error), error
            continue
        try:
            found = sweeps_of(open_result(path.with_suffix(suffix)))
        except BayesrvError as error:
            raise AssertionError("what was saved does not open") from error
        assert count(found) == count(sweeps_of(tree))


def count(sweeps):
    return sum(int(sweep[name].count()) for sweep in sweeps for name in field_names(sweep))


def check_geometry(folder, rng):
    groups = mutated_groups(GEOMETRY, rng).values()
    kept = [{k: x for k, x in (group or {}).items() if x is not None} for group in groups]
    kept[2] = {key: value for key, value in kept[2].items() if rng.random() < 0.5}
    yield
    geometry = Geometry(*kept, 8, 4, si_units=False)
    assert np.isfinite(geometry.ranges()).all()
    assert geometry.azimuth().shape == geometry.elevation().shape == geometry.times().shape == (8,)


def check_times(folder, rng):
    units = pick(UNITS, rng).encode()
    units, values = mutated_bytes(units, rng, len(units)).decode("latin-1"), rng.choice(NUMBERS, 2)
    yield
    assert decode_times(values, units).dtype == "datetime64[ns]"


def verdict(check):
    """`check` makes its input, pauses, and then reads it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        next(check)
        warnings.filterwarnings("error", module="bayesrv")
        warnings.simplefilter("ignore", BayesrvWarning)
        try:
            next(check, None)
        except BayesrvError as error:
            assert "\n" not in str(error) and not isinstance(error.__cause__, TimeoutError), error
            return "refused"
    return "read"


def out_of_time(*_):
    raise TimeoutError


def main(n_files=400, first_seed=0):
    writers = {"ODIM": odim, "CfRadial 1": cfradial, "CfRadial 2": cfradial2}
    writers |= {"NetCDF profiles": profiles, "GAMIC": gamic, "Rainbow": rainbow}
    writers["platform, chirps"] = platform
    checks = {name: (partial(check_file, write), n_files) for name, write in writers.items()}
    checks["ODIM geometry"] = check_geometry, 125 * n_files
    checks["time units"] = check_times, 125 * n_files
    __import__("bayesrv.io.sweeps.rainbow")  # xradar takes more memory than any input may.
    cap = psutil.Process().memory_info().vms + HEADROOM
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    signal.signal(signal.SIGPROF, out_of_time)
    print(f"{'input':<16}{'read':>8}{'refused':>9}{'failed':>8}{'slowest CPU s':>15}")
    failures = 0
    with tempfile.TemporaryDirectory() as folder:
        for name, (check, cases) in checks.items():
            counts, slowest = Counter(), 0.0
            for seed in range(first_seed, first_seed + cases):
                began = time.process_time()
                signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
                try:
                    with redirect_stdout(None):  # xradar prints what it misses in a Rainbow file.
                        counts[verdict(check(Path(folder), np.random.default_rng(seed)))] += 1
                except Exception:
                    counts["failed"] += 1
                    print(f"{name}, seed {seed}: {traceback.format_exc(-3)}", file=sys.stderr)
                slowest = max(slowest, time.process_time() - began)
            read, refused, failed = (counts[key] for key in ("read", "refused", "failed"))
            print(f"{name:<16}{read:>8}{refused:>9}{failed:>8}{slowest:>15.2f}", flush=True)
            failures += failed
    signal.setitimer(signal.ITIMER_PROF, 0)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
