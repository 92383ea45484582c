"""Nothing is lost on the way through: within a format, and between formats."""

import io
import subprocess
import sys
from pathlib import Path

import h5netcdf
import h5py
import netCDF4
import numpy as np
import pyart
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from bayesrv import BayesrvWarning, dealias, save, screen
from bayesrv.io.results import build_tree, open_result
from bayesrv.io.sweeps.opening import open_sweeps
from bayesrv.io.sweeps.volume import field_names, site_of, sweeps_of
from tests.results import made_up_result, made_up_sweep
from tests.sweep_files import (
    altered,
    cfradial_items,
    codes,
    items_of,
    odim_items,
    open_with_xradar,
    ragged,
    with_our_fields,
    write_hdf,
    write_netcdf,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:(pyart|xradar)")
DUAL_PRF = {"highprf": 600.0, "lowprf": 450.0, "NI": 23.85}
EXTRAS = {
    "how": {"TXpower": np.arange(3.0), "task": "a\nb"},
    "how/vendor": {"mode": np.int16(3)},
    "dataset1/how": {"radconstH": 71.5, "pulsewidth": 0.8, "polmode": "simultaneous-dual"},
    "dataset1/quality1/data": codes(40, 6),
    "how/vendor/table": np.arange(4),
}


def write(folder, layout):
    if layout == "odim":
        return write_hdf(folder / "in.h5", odim_items(n_sweeps=2), EXTRAS)
    changes = [ragged(cfradial_items())] if layout == "ragged" else []
    model = "NETCDF3_CLASSIC" if layout == "classic" else "NETCDF4"
    path = write_netcdf(folder / "in.nc", cfradial_items(), *changes, model=model)
    if layout == "read-only":  # NetCDF does not write to HDF5 that forgets the order of its items.
        table = xr.load_dataset(path, decode_cf=False)
        with h5netcdf.File(path, "w", track_order=False) as file:
            file.dimensions = dict(table.sizes)
            for name, old in table.variables.items():
                fill = old.attrs.pop("_FillValue", None)
                new = file.create_variable(name, old.dims, data=old.values, fillvalue=fill)
                new.attrs.update(old.attrs)
    return path


def assert_fields_equal(found, expected):
    for ours, theirs in zip(sweeps_of(found), sweeps_of(expected), strict=True):
        assert sorted(field_names(ours)) == sorted(field_names(theirs))
        for name in field_names(theirs):
            assert_allclose(ours[name].values, theirs[name].values, atol=1e-5)


@pytest.mark.parametrize("layout", ["odim", "netcdf4", "classic", "ragged", "read-only"])
def test_the_output_is_the_input_and_our_fields(tmp_path, layout):
    source = write(tmp_path, layout)
    out, sure = source.with_stem("out"), source.with_stem("sure")
    result = with_our_fields(source.read_bytes())
    save(result, out)
    assert altered(source, out) == []
    assert_fields_equal(open_result(out), result)
    save(screen(io.BytesIO(out.read_bytes()), min_prob=0.95), sure)
    assert_fields_equal(open_result(sure), screen(result, min_prob=0.95))
    ours = [f"dataset{n}/data{k}/data" for n in (1, 2) for k in (3, 4)]
    assert altered(out, sure) == (ours if layout == "odim" else ["VRADDH", "VRADDH_PROB"])
    with open_with_xradar(sure) as tree:
        assert tree["sweep_0"]["VRADDH"].count() == open_result(sure)["sweep_0"]["VRADDH"].count()


@pytest.mark.parametrize("layout", ["odim", "netcdf4"])
def test_dealias_and_screen_keep_the_input(tmp_path, layout):
    source = write(tmp_path, layout)
    kept = source.with_stem("kept")
    kept.write_bytes(source.read_bytes())
    result = dealias(source, nyquist=11.5)
    source.unlink()
    for name, tree in (("out", result), ("sure", screen(result))):
        save(tree, source.with_stem(name))
        assert altered(kept, source.with_stem(name)) == []
        found = open_result(source.with_stem(name))
        assert_fields_equal(found, tree)
        assert (found["sweep_1"]["nyquist_velocity"] == 11.5).all()


@pytest.mark.parametrize("layout", ["odim", "ragged"])
def test_a_blanked_gate_of_the_input_changes_alone(tmp_path, layout):
    source = write(tmp_path, layout)
    name, array = ("VRADH", "dataset1/data2/data") if layout == "odim" else ("velocity",) * 2
    result = with_our_fields(source)
    result["sweep_0"][name].values[0, 1] = np.nan
    save(result, source.with_stem("out"))
    assert altered(source, source.with_stem("out")) == [array]
    with h5py.File(source) as before, h5py.File(source.with_stem("out")) as after:
        assert np.flatnonzero(before[array][...] != after[array][...]).tolist() == [1]
    assert_fields_equal(open_result(source.with_stem("out")), result)


@pytest.mark.parametrize("layout", ["odim", "netcdf4"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda sweep, name: sweep.assign({name: 100.3 * sweep[name]}),
        lambda sweep, name: sweep.drop_vars(name),
        lambda sweep, name: sweep.isel(range=slice(1, 4)),
        lambda sweep, name: sweep.isel(azimuth=slice(5)),
        lambda sweep, name: sweep.assign_coords(elevation=sweep["elevation"] + 0.25),
        lambda sweep, name: sweep.assign(radar_beam_width_h=2.0),
    ],
)
def test_what_the_user_changed_is_what_is_saved(tmp_path, layout, edit):
    source = write(tmp_path, layout)
    name = "DBZH" if layout == "odim" else "velocity"
    sweeps = [edit(sweep, name) for sweep in sweeps_of(with_our_fields(source))]
    result = build_tree(sweeps, latitude=50, longitude=8, altitude=10)
    save(result, source.with_stem("out"))
    found = open_result(source.with_stem("out"))
    assert_fields_equal(found, result)
    for key in ("elevation", "range", "radar_beam_width_h"):
        assert_allclose(found["sweep_1"][key], result["sweep_1"][key])


def test_rays_may_be_regrouped_and_reordered(tmp_path):
    source = write(tmp_path, "netcdf4")
    result = with_our_fields(source)
    low, high = sweeps_of(result)
    parts = [
        high.isel(azimuth=slice(None, None, -1)),
        *(low.isel(azimuth=slice(i, None, 2)) for i in (0, 1)),
    ]
    save(build_tree(parts, latitude=50, longitude=8, altitude=10), tmp_path / "out.nc")
    assert altered(source, tmp_path / "out.nc") == []
    assert_fields_equal(open_result(tmp_path / "out.nc"), result)


@pytest.mark.parametrize("suffix", [".h5", ".nc"])
def test_the_inputs_own_unfolded_velocity_makes_way(tmp_path, suffix):
    if suffix == ".h5":
        source = write_hdf(
            tmp_path / "in.h5", odim_items(), {"dataset1/data1/what": {"quantity": "VRADDH"}}
        )
    else:
        source = write_netcdf(
            tmp_path / "in.nc", cfradial_items(), {"VRADDH": cfradial_items()["velocity"]}
        )
    result, out = with_our_fields(source), source.with_stem("out")
    save(result, out)
    assert_fields_equal(open_result(out), result)
    if suffix == ".h5":
        assert altered(source, out) == ["dataset1/data1/what@quantity"]
    else:
        assert items_of(out)["VRADDH_INPUT"] == items_of(source)["VRADDH"]
        assert all(name.startswith("VRADDH") for name in altered(source, out))


def test_odim_to_cfradial_keeps_the_site_the_pulsing_and_the_calibration(tmp_path):
    source = write_hdf(
        tmp_path / "in.h5", odim_items(n_sweeps=2), EXTRAS, {"dataset2/how": DUAL_PRF}
    )
    save(with_our_fields(source), tmp_path / "out.nc")
    radar = pyart.io.read(str(tmp_path / "out.nc"))
    found = {
        key: x["data"] for key, x in (radar.instrument_parameters | radar.radar_calibration).items()
    }
    assert netCDF4.chartostring(found["prt_mode"].filled(b"")).tolist() == ["", "dual"]
    assert_allclose([1 / found["prt"][-1], found["prt_ratio"][-1]], [600, 0.75])
    assert found["prt"].mask[0] and found["pulse_width"].mask[-1]
    assert_allclose([found["pulse_width"][0], *found["radar_beam_width_h"]], [8e-7, 0.9])
    assert found["r_calib_radar_constant_h"][found["r_calib_index"][[0, -1]]].tolist() == [
        71.5,
        None,
    ]
    assert radar.metadata["instrument_name"] == "Åby" and radar.latitude["data"] == 50
    assert radar.fields["quality1"]["data"].count() == 240
    with open_with_xradar(tmp_path / "out.nc") as tree:
        assert tree["sweep_1"]["prt_mode"].values in ("dual", b"dual")


@pytest.mark.parametrize("mode", [{}, {"prt_mode": "fixed"}, {"prt_mode": "not_set"}])
def test_two_prts_are_called_dual(tmp_path, mode):
    sweep = made_up_sweep().assign(prt=("time", np.tile([1e-3, 1.25e-3], 18)), **mode)
    save(made_up_result(sweep), tmp_path / "out.nc")
    (found,) = sweeps_of(open_result(tmp_path / "out.nc"))
    assert found["prt_mode"] == "dual" and np.allclose(found["prt_ratio"], 0.8)


@pytest.mark.parametrize(("limit", "mode"), [(7.95, "fixed"), (23.85, "dual"), (55.0, "")])
def test_one_stated_prf_is_fixed_only_if_it_explains_the_nyquist_velocity(tmp_path, limit, mode):
    source = write_hdf(tmp_path / "in.h5", odim_items(), {"how": {"highprf": 600, "NI": limit}})
    save(with_our_fields(source), tmp_path / "out.nc")
    (found,) = sweeps_of(open_result(tmp_path / "out.nc"))
    assert found["prt_mode"] == mode
    assert np.median(found.get("prt_ratio", 0)) == {"fixed": 1, "dual": 0.75, "": 0}[mode]


def test_cfradial_to_odim_has_odims_names_and_units(tmp_path):
    dims, raw, attrs = cfradial_items()["velocity"]
    toward = {"standard_name": "radial_velocity_of_scatterers_toward_instrument", "units": "cm/s"}
    changes = {"velocity": (dims, raw, attrs | toward), "reflectivity": (dims, raw, {})}
    changes["w2"] = (dims, raw, {"standard_name": "doppler_spectrum_width"})
    changes["z2"] = (dims, raw, {"standard_name": "equivalent_reflectivity_factor"})
    changes["total_power"] = (dims, raw, {"units": "mm6 m-3"})
    source = write_netcdf(tmp_path / "in.nc", cfradial_items(), changes)
    save(with_our_fields(source), tmp_path / "out.h5")
    radar = pyart.aux_io.read_odim_h5(str(tmp_path / "out.h5"))
    assert set(radar.fields) == {"velocity_horizontal", "reflectivity_horizontal"}
    expected = -open_sweeps(source)["sweep_0"]["velocity"].values / 100
    assert_allclose(radar.get_field(0, "velocity_horizontal").filled(np.nan), expected, atol=1e-6)
    with h5py.File(tmp_path / "out.h5") as file:
        how = dict(file["dataset2/how"].attrs)
    assert_allclose(
        [how[key] for key in ("radconstH", "pulsewidth", "beamwH", "NI")], [68, 0.8, 0.9, 12], 1e-6
    )
    assert not {"highprf", "wavelength", "radconstV"} & set(how)
    assert "WRADH" in open_result(tmp_path / "out.h5")["sweep_0"]


def test_sweeps_of_several_files_keep_their_moments_and_how(tmp_path):
    one = write_hdf(tmp_path / "a.h5", odim_items(), EXTRAS)
    only_velocity = {"dataset1/data1/data": None, "dataset1/data1/what": None}
    other = write_hdf(
        tmp_path / "b.h5", odim_items(), only_velocity, {"dataset1/where": {"elangle": 2}}
    )
    sweeps = [sweeps_of(with_our_fields(path))[0] for path in (one, other)]
    save(build_tree(sweeps), tmp_path / "out.h5")
    assert_fields_equal(open_result(tmp_path / "out.h5"), build_tree(sweeps))
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["dataset1/how"].attrs["task"] == b"a\nb"
        assert file["dataset2/data1/data"].dtype == np.uint8
    radar = pyart.aux_io.read_odim_h5(str(tmp_path / "out.h5"), file_field_names=True)
    assert_allclose(radar.get_field(1, "VRADH").filled(np.nan), sweeps[1]["VRADH"], atol=1e-5)


@pytest.mark.parametrize("suffix", [".h5", ".nc"])
def test_an_unknown_site_is_missing(tmp_path, suffix):
    path = (tmp_path / "out").with_suffix(suffix)
    save(made_up_result(), path)
    assert site_of(open_result(path)) == [None] * 3
    read = pyart.io.read if suffix == ".nc" else pyart.aux_io.read_odim_h5
    assert np.isnan(np.ma.filled(read(str(path)).latitude["data"], np.nan)).all()


def test_a_moving_radar_keeps_its_track(tmp_path):
    track = {"latitude": (("time",), 50 + np.arange(49) / 1e3, {})}
    result = with_our_fields(write_netcdf(tmp_path / "in.nc", cfradial_items(), track))
    save(build_tree(sweeps_of(result)[1:], longitude=8), tmp_path / "out.nc")
    assert_allclose(
        pyart.io.read(str(tmp_path / "out.nc")).latitude["data"], track["latitude"][1][25:]
    )


def test_overlapping_sweeps_stay_within_their_times(tmp_path):
    result = made_up_result(*(made_up_sweep(elevation=angle) for angle in (0.5, 1.5, 2.5)))
    save(result, tmp_path / "out.nc")
    assert pyart.io.read(str(tmp_path / "out.nc")).time["data"].max() == pytest.approx(1.75)
    assert_array_equal(
        open_result(tmp_path / "out.nc")["sweep_2"]["time"], result["sweep_2"]["time"]
    )


def test_gates_of_two_sizes_are_warned_of_in_cfradial_only(tmp_path):
    sweep = made_up_sweep()
    result = made_up_result(sweep, sweep.assign_coords(range=sweep["range"] / 2))
    with pytest.warns(BayesrvWarning, match=r"out.nc: the sweeps' gates differ.*ODIM"):
        save(result, tmp_path / "out.nc")
    save(result, tmp_path / "out.h5")
    save(made_up_result(sweep, sweep.isel(range=slice(9))), tmp_path / "shorter.nc")


@pytest.mark.parametrize("n_rays", [1, 9000])
def test_a_vertical_beam_goes_into_odim_as_one_scan(tmp_path, n_rays):
    whole = made_up_sweep(np.zeros(max(n_rays, 3)), 90.0, n_gates=2)
    sweeps = [whole] if n_rays > 1 else [whole.isel(time=[ray]) for ray in range(3)]
    options = "9" * 70_000
    save(made_up_result(*sweeps, bayesrv_options=options), tmp_path / "out.h5")
    found = open_result(tmp_path / "out.h5")
    assert_fields_equal(found, made_up_result(whole))
    assert found.attrs["bayesrv_options"] == options


THREADS = """
import sys
from concurrent.futures import ThreadPoolExecutor
from bayesrv import save
from bayesrv.io.results import open_result
from tests.results import made_up_result

def work(number):
    path = f"{sys.argv[1]}/{number}.{'h5' if number % 3 == 0 else 'nc'}"
    save(result, path)
    return open_result(path)["sweep_0"]["VRADH"].count() == result["sweep_0"]["VRADH"].count()

result = made_up_result()
with ThreadPoolExecutor(4) as pool:
    assert all(pool.map(work, range(60)))
"""


@pytest.mark.slow
def test_four_threads_save_and_read(tmp_path):
    command = [sys.executable, "-c", THREADS, tmp_path]
    run = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    assert len(list(tmp_path.iterdir())) == 60


@pytest.mark.slow
@pytest.mark.parametrize("pattern", ["networks/sevar*", "networks/seatv*", "sweeps/*DOW8*"])
def test_measured_files_come_through(data, tmp_path, pattern):
    (source,) = data.glob(pattern)
    out = tmp_path / source.name
    save(with_our_fields(source), out)
    assert altered(source, out) == ["dataset1/data20/what@quantity"] * ("seatv" in pattern)


@pytest.mark.slow
def test_arms_time_of_day_is_kept(data):
    (path,) = data.glob("networks/sgpxsapr*")
    assert open_sweeps(path)["time_coverage_start"] == "2020-02-05T10:08:27Z"
