"""Spectra in the layouts that instruments and users save give the same moments."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import bayesrv
from bayesrv import BayesrvError, BayesrvWarning, doppler_spectra
from bayesrv.cli import main
from bayesrv.pipeline.doppler import from_spectra, powers
from tests import doppler_cases as cases

VELOCITY = cases.rain_under_snow(np.random.default_rng(0), 6, 24)
AXIS, ECHO, TRUTH = cases.echoes([(10, VELOCITY, 0.4)], 5, 64)
SPECTRA = cases.labelled(cases.measure(np.random.default_rng(1), ECHO, 30), AXIS)


@pytest.fixture(scope="module")
def plain():
    found = doppler_spectra(SPECTRA)
    assert abs(found["mean_velocity"] - VELOCITY).max() < 0.2
    return found


def with_axis(values, **attrs):
    return SPECTRA.assign_coords(doppler=("doppler", values, attrs))


def packed():
    index = np.arange(6 * 24).reshape(6, 24)[::-1]
    return xr.Dataset(
        {
            "spectra": (("index", "speclength"), SPECTRA.values[::-1].reshape(-1, 64)),
            "locator_mask": (("time", "range"), index),
            "velocity_bins": ("speclength", AXIS, {"units": "m/s"}),
        },
        SPECTRA.drop_vars("doppler").coords,
    )


LAYOUTS = {
    "dB": lambda: (10 * np.log10(SPECTRA)).assign_attrs(units="dBm"),
    "falling axis": lambda: SPECTRA[..., ::-1],
    "FFT order": lambda: SPECTRA.roll(doppler=32, roll_coords=True),
    "toward": lambda: with_axis(-AXIS, units="m/s", positive="down"),
    "cm/s": lambda: with_axis(100 * AXIS, units="cm s-1"),
    "transposed": lambda: SPECTRA.transpose("range", "doppler", "time"),
    "density": lambda: (SPECTRA * 6.4).assign_attrs(units="mW/(m/s)"),
    "packed rows": packed,
    "beside moments": lambda: SPECTRA.to_dataset(name="S").assign(
        v=(("time", "range"), VELOCITY, {"units": "m/s"})
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_give_the_same_result(layout, plain, tmp_path):
    LAYOUTS[layout]().to_netcdf(tmp_path / "in.nc")
    assert main(["spectrum", str(tmp_path / "in.nc"), "-o", str(tmp_path / "out.nc")]) == 0
    found = xr.load_dataset(tmp_path / "out.nc")
    assert found["power"].dims == (
        ("range", "time") if layout == "transposed" else ("time", "range")
    )
    for name in ("power", "mean_velocity", "width_sd", "spectrum"):
        np.testing.assert_allclose(
            found[name].transpose(*plain[name].dims), plain[name], rtol=2e-3, atol=1e-3
        )
    np.testing.assert_array_equal(found["time"], SPECTRA["time"])


def test_what_the_source_leaves_unsaid(plain):
    for offset in (-60, 0, 30):
        with pytest.warns(BayesrvWarning, match="look like dB"):
            found = doppler_spectra(10 * np.log10(SPECTRA) + offset)
        np.testing.assert_allclose(found["width"], plain["width"], rtol=1e-2)
    for found in (
        doppler_spectra(with_axis(np.arange(64.0), units="Hz"), nyquist=5),
        doppler_spectra(
            with_axis(-AXIS, units="furlongs"), velocity_unit="m/s", flip_velocity=True
        ),
    ):
        np.testing.assert_allclose(found["mean_velocity"], plain["mean_velocity"], atol=1e-3)


def test_fewer_and_more_dimensions(plain):
    beams = doppler_spectra(xr.concat([SPECTRA, 2 * SPECTRA], "beam"))
    np.testing.assert_allclose(beams["power"][1], 2 * plain["power"], rtol=1e-3)
    for place in ({"time": 0}, {"range": 20}, {"time": 0, "range": 20}):
        found = doppler_spectra(SPECTRA.isel(place))
        np.testing.assert_allclose(found["width"], plain["width"].isel(place), rtol=0.03)
    some = doppler_spectra(SPECTRA, ray=slice(1, None, 2), gate=slice(3, 20))
    xr.testing.assert_allclose(some["power"], plain["power"][1::2, 3:20], rtol=1e-3)


@pytest.mark.parametrize("layout", ["table of chirps", "grid for each gate", "variables"])
def test_chirps(layout):
    rng, parts = np.random.default_rng(2), []
    for gates, nyquist, size in ((slice(0, 14), 5, 64), (slice(14, 24), 3.5, 32)):
        axis, echo, _ = cases.echoes([(10, VELOCITY[:, gates], 0.4)], nyquist, size)
        part = cases.labelled(cases.measure(rng, echo, 30), axis)
        parts.append(part.assign_coords(range=SPECTRA["range"][gates]))
    grids = np.stack([parts[0]["doppler"], np.pad(parts[1]["doppler"], 16)])
    both = np.concatenate([parts[0], np.pad(parts[1], ((0, 0), (0, 0), (16, 16)))], axis=1)
    table = xr.Dataset({"S": (("time", "range", "spectrum"), both)}, {"range": SPECTRA["range"]})
    if layout == "table of chirps":
        table["velocity_vectors"] = ("chirp", "spectrum"), grids, {"units": "m/s"}
        table["chirp_start_indices"] = "chirp", [0, 14]
    elif layout == "grid for each gate":
        table["v"] = ("range", "spectrum"), np.repeat(grids, [14, 10], axis=0), {"units": "m/s"}
    else:
        named = (p.rename(range=f"C{k}Range", doppler=f"C{k}Vel") for k, p in enumerate(parts))
        table = xr.Dataset({f"C{k}VSpec": part for k, part in enumerate(named)})
    found = doppler_spectra(table)
    assert abs(found["mean_velocity"] - VELOCITY).max() < 0.25
    assert found["velocity"].count("bin").values.tolist() == [64] * 14 + [32] * 10


def mrr2_text(kind, n_records):
    """Snow at 1.5 m/s toward the radar, in the layout of an MRR-2's file."""
    rng, lines, raw = np.random.default_rng(0), [], kind == "RAW"
    gates, width = (32, 9) if raw else (31, 7)
    echo = 30 * np.exp(-0.5 * ((0.1887 * np.arange(64) - 1.5) / 0.3) ** 2)
    about = "DVS 6.10 DSN 05 BW 32500 CC 1265000 MDQ 100 57 57"
    if not raw:
        about = "AVE 60 STP 150 ASL 100 SMP 125e3 SVS 6.0 DVS 6.10 DSN 05 CC 1265000 MDQ 100"

    def line(label, values):
        cells = (f"{x:{width}.{0 if raw else 2}f}".replace("nan", "   ") for x in values)
        return (f"{label:3}" + "".join(cells)).rstrip()

    for record in range(n_records):
        spectra = cases.measure(rng, np.tile(echo, (gates, 1)), 57)
        spectra = 100 * spectra if raw else 10 * np.log10(cases.stored(spectra, 57, "subtracted"))
        lines += [f"MRR 2403082300{record:02} UTC {about} TYP {kind}"]
        lines += [line("H", 150 * np.arange(1, gates + 1)), line("TF", np.ones(gates))]
        lines += [line(f"F{k:02}", values) for k, values in enumerate(spectra.T)]
        lines += (
            [] if raw else [line(x, np.ones(gates)) for x in ("PIA", "z", "Z", "RR", "LWC", "W")]
        )
    return "\r\n".join([*lines, ""]).encode()


@pytest.mark.parametrize("kind", ["RAW", "AVE"])
def test_mrr2_files_even_if_cut_short(kind, tmp_path):
    text = mrr2_text(kind, 4)
    (tmp_path / "whole.gz").write_bytes(gzip.compress(text))
    (tmp_path / "short").write_bytes(text[: len(text) * 3 // 4 + 700])
    found = doppler_spectra(tmp_path / "whole.gz")
    assert found.sizes["time"] == 4 and abs(found["mean_velocity"] + 1.5).max() < 0.1
    assert abs(found["width"] - 0.3).median() < 0.02
    padded = [line.ljust(291 if kind == "RAW" else 220) for line in text.splitlines()]
    (tmp_path / "plain").write_bytes(b"\n".join([*padded, b""]))
    with xr.open_dataset(str(tmp_path / "plain"), engine="metek") as opened:
        np.testing.assert_allclose(doppler_spectra(opened)["width"], found["width"], rtol=0.02)
    with pytest.warns(BayesrvWarning, match="3 whole records"):
        assert doppler_spectra(tmp_path / "short").sizes["time"] == 3


@pytest.mark.parametrize(
    ("make", "flags", "cause"),
    [
        (lambda: SPECTRA.mean("doppler"), [], "no Doppler spectra.*--var"),
        (lambda: with_axis(AXIS, units="Hz"), [], "'Hz'.*--velocity-unit"),
        (lambda: SPECTRA.drop_vars("doppler"), [], "has no values.*--nyquist"),
        (lambda: xr.Dataset({"a": SPECTRA, "b": SPECTRA}), [], r"several spectra \(a, b\).*--var"),
        (lambda: SPECTRA, ["--var", "Z"], "no variable Z.*spectra"),
        (lambda: with_axis(AXIS**3, units="m/s"), [], "not evenly spaced"),
        (lambda: SPECTRA, ["--var", "a/Z"], "no group a"),
        (lambda: SPECTRA, ["--ray", "9"], "no ray 9"),
        (lambda: SPECTRA, ["--channel", "H"], "no option channel"),
        (lambda: SPECTRA, ["--averages", "0"], "n_averaged must be"),
    ],
)
def test_bad_input_gets_one_line(make, flags, cause, tmp_path, capsys):
    make().to_netcdf(tmp_path / "in.nc")
    assert main(["spectrum", str(tmp_path / "in.nc"), "-o", str(tmp_path / "out.nc"), *flags]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(f"in.nc.*{cause}", line)
    assert [path.name for path in tmp_path.iterdir()] == ["in.nc"]


def test_an_archive_is_resumed_and_a_gate_is_drawn(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    SPECTRA.to_netcdf("in/a.nc")
    (tmp_path / "in" / "b.raw").write_bytes(mrr2_text("RAW", 2))
    (tmp_path / "in" / "c.nc").write_bytes((tmp_path / "in" / "a.nc").read_bytes()[:5000])
    for outcome in ("2 done, 0 skipped, 1 failed", "0 done, 2 skipped, 1 failed"):
        assert main(["spectrum", "in", "-o", "out"]) == 1
        assert outcome in capsys.readouterr().out
    assert main(["spectrum", "in/a.nc", "--ray", "2", "--gate", "1", "-o", "gate.png"]) == 0
    printed = re.search(r"velocity (\S+)", capsys.readouterr().out)
    assert float(printed[1]) == pytest.approx(VELOCITY[2, 1], abs=0.1)
    assert main(["spectrum", "out/a.nc", "-o", "again.nc"]) == 1


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, plain):
    monkeypatch.setattr(from_spectra, "_STRETCH", 16)
    monkeypatch.setattr(powers, "_BLOCK", 2**14)
    peaks = []
    for repeats in (8, 24):
        path = tmp_path / f"{repeats}.nc"
        xr.concat([SPECTRA.drop_vars("time")] * repeats, "time").to_netcdf(path)
        tracemalloc.start()
        with doppler_spectra(path, output=tmp_path / "out.nc", overwrite=True) as found:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            np.testing.assert_allclose(found["mean_velocity"][-6:], VELOCITY, atol=0.2)
    assert peaks[1] < 1.25 * peaks[0]


@pytest.mark.slow
def test_iq_gives_the_same_variables(tmp_path):
    assert main(["simulate", "stagger23", "-o", str(tmp_path / "iq.nc"), "--rays", "2"]) == 0
    found = bayesrv.doppler_spectra(tmp_path / "iq.nc", ray=0, gate=slice(100, 102))
    assert found["spectrum"].dims == ("ray", "range", "velocity") and found.sizes["range"] == 2
    with pytest.raises(BayesrvError, match="--averages is only for files of spectra"):
        bayesrv.doppler_spectra(tmp_path / "iq.nc", n_averaged=5)
