"""Pictures and summaries of the less usual scans, and of results with further fields."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from bayesrv import BayesrvError, plot, save
from bayesrv.cli import main
from bayesrv.io.profiles import as_profile
from bayesrv.radar.platform import earth_angles
from tests.pipeline.test_plot import cells
from tests.results import made_up_result, made_up_sweep
from tests.sweep_files import cfradial_items, odim_items, write_hdf, write_netcdf


def panels(source, *fields, **options):
    """The axes of an overview, by the names of their fields."""
    figure = plot.overview(source, fields or None, figure=Figure(), **options)
    drawn = [ax for ax in figure.axes if ax.get_xlabel()]
    return {ax.collections[0].colorbar.ax.get_ylabel().split()[0]: ax for ax in drawn}


def with_fields(*names, **options):
    sweep = made_up_sweep()
    sweep = sweep.assign({name: sweep["VRADH_PROB"].variable for name in names})
    return made_up_result(sweep[list(names)], bayesrv_options=json.dumps(options))


@pytest.mark.parametrize("applied", [0, 1])
def test_a_tail_radars_sweep_is_a_level_disc_seen_from_behind(applied):
    rotation = np.arange(0.0, 360, 5)
    angles = earth_angles(rotation, 20, 200, 0, 10, "axis_y_prime")
    sweep = made_up_sweep(*(angles if applied else (rotation, 20.0)))
    stated = {
        "tilt": 20.0,
        "heading": 200.0,
        "pitch": 0.0,
        "roll": 10.0,
        "georefs_applied": applied,
    }
    sweep = sweep.assign(**stated, rotation=("time", rotation), sweep_mode="elevation_surveillance")
    sweep = sweep.assign(platform_type="aircraft_tail", TURN=0 * sweep["VRADH"] + rotation[:, None])
    (right, up), values = cells(panels(made_up_result(sweep), "TURN")["TURN"])
    assert_allclose((np.degrees(np.arctan2(right, up)) - values) % 360, 10, atol=0.01)
    assert np.hypot(right, up).max() == pytest.approx(40 * np.cos(np.radians(20)), abs=0.1)


def test_a_birdbath_scan_in_any_sweep_file_is_range_against_time(tmp_path):
    path = write_hdf(tmp_path / "in.h5", odim_items(), {"dataset1/where": {"elangle": 90.0}})
    for ax in (panels(path)["VRADH"], plot.ppi(path, ax=Figure().add_subplot())):
        assert (ax.get_xlabel(), ax.get_ylim()) == ("time (s)", (0, 3))


@pytest.mark.parametrize(
    ("shown", "hidden", "options"),
    [
        ("VELg VRADDH VRADDH_ECHO_PROB VRADDH_SD VRADDH_PROB", "VEL", {"field": "VELg"}),
        ("VRADH VRADDH VRADDH_GROUND VRADDH_PROB VRADDH_GROUND_SD", "", {}),
        ("velocity velocity_SD velocity_SPREAD velocity_COUNT", "SQI SQI_COUNT", {}),
        ("DBZH PHIDP PHIDP_FIT KDP PIA DBZHC KDP_SD PIA_SD DBZHC_SD", "KDP_INPUT VRADH", {}),
    ],
)
def test_the_usual_panels_of_each_kind_of_result(shown, hidden, options):
    assert list(panels(with_fields(*shown.split(), *hidden.split(), **options))) == shown.split()


def test_the_limits_follow_the_echo_unless_a_window_is_given(tmp_path):
    sweep = made_up_sweep(n_gates=400)
    result = made_up_result(sweep.where(sweep["range"] <= 50e3).assign(STATUS=sweep["STATUS"]))
    for ax in panels(result, "VRADH", "STATUS").values():
        assert_allclose(np.abs([ax.get_xlim(), ax.get_ylim()]), 54, atol=3)
    ax = panels(result, "VRADH", window=(-5, 10, 0, 20))["VRADH"]
    assert (ax.get_xlim(), ax.get_ylim()) == ((-5, 10), (0, 20))
    with pytest.raises(BayesrvError, match="left < right"):
        panels(result, window=(5, 1, 0, 1))
    save(result, path := tmp_path / "in.nc")
    flags = ["--field", "VRADH", "--window", "-5", "10", "0", "20"]
    assert main(["plot", str(path), "-o", str(tmp_path / "a.png"), *flags]) == 0


@pytest.mark.parametrize("name", ["VRADH_SD", "WRADH", "SNRH"])
def test_a_tenth_of_huge_values_does_not_blank_a_panel(name):
    sweep = made_up_sweep()
    usual = np.nanquantile(sweep[name], [0.1, 0.9])
    sweep[name].values[::10] = 1e6
    (mesh,) = panels(sweep, name)[name].collections
    assert np.ptp(mesh.norm(usual)) > 0.04 and mesh.norm.vmax < 200


def info(path, capsys):
    status = main(["info", str(path)])
    return status, " ".join("".join(capsys.readouterr()).split())


def test_info_lists_the_sweeps_of_a_file_and_of_a_result(tmp_path, capsys):
    dual = {"dataset2/how": {"highprf": 600.0, "lowprf": 450.0, "NI": 23.85}}
    status, said = info(write_hdf(tmp_path / "in.h5", odim_items(n_sweeps=2), dual), capsys)
    assert status == 0 and "format ODIM" in said and "wavelength 5.3 cm" in said
    assert "PRF not stated, Nyquist velocity 12 m/s filled DBZH 99%, VRADH 99%" in said
    assert "at 1.0 deg, 40 rays x 6 gates" in said and "600/450 Hz, Nyquist velocity 23.85" in said
    save(made_up_result(), tmp_path / "out.h5")
    status, said = info(tmp_path / "out.h5", capsys)
    assert status == 0 and "result of bayesrv" in said and "(with _SD _PROB _SECOND)" in said


def test_info_names_a_platforms_speed_and_a_files_own_fault(tmp_path, capsys):
    moving = {
        f"{x}ward_velocity": (("time",), [v] * 49, {}) for x, v in (("east", 3), ("north", 4))
    }
    status, said = info(write_netcdf(tmp_path / "in.nc", cfradial_items(), moving), capsys)
    assert status == 0 and "platform 5 m/s over the ground" in said
    status, said = info(
        write_netcdf(tmp_path / "in.nc", cfradial_items(), {"azimuth": None}), capsys
    )
    assert status == 1 and "no numeric variable azimuth" in said and "I/Q" not in said
    status, said = info(write_netcdf(tmp_path / "in.nc", {"rain": ((), 1.0, {})}), capsys)
    assert status == 1 and "unknown layout; it holds rain" in said


@pytest.mark.parametrize("name", ["spectra-1.nc", "spectra-2.nc"])
def test_results_of_spectrum_are_drawn_and_described(tmp_path, capsys, name):
    path = Path(__file__).parents[1] / "formats" / name
    assert "range" in plot.overview(path, figure=Figure()).axes[0].get_ylabel().lower()
    assert main(["plot", str(path), "-o", str(tmp_path / "a.png"), "--sweep", "0"]) == 1
    status, said = info(path, capsys)
    assert status == 0 and "result of bayesrv spectrum" in said and "mean_velocity" in said


def test_noise_does_not_stretch_a_section_to_the_stratosphere():
    ax = panels(made_up_sweep(30.0, np.arange(70.0), n_gates=150), "VRADH")["VRADH"]
    assert 20 < ax.get_ylim()[1] < 25 and ax.get_xlim()[1] > 145


def test_wind_profiles_are_drawn_together_described_and_refused_as_sweeps(tmp_path, capsys):
    names = [name + x for name in ("u", "v", "speed", "direction") for x in ("", "_sd")]
    columns = dict.fromkeys(names, np.array([np.nan, 1, 2]))
    columns |= dict.fromkeys(("uv_correlation", "count", "status"), np.zeros(3))
    for minute, name in enumerate(("a.nc", "b.h5")):
        times = np.array([f"2024-05-01T12:0{minute}"], "datetime64[s]")
        save(
            as_profile(columns, np.array([100.0, 300, 500]), times, [50, 8, 9], {}), tmp_path / name
        )
    for _ in range(2):  # The second time, the folder holds the picture too.
        assert main(["plot", str(tmp_path), "-o", str(tmp_path / "all.png"), "--overwrite"]) == 0
    assert "2 of 3, at 300 to 500 m" in info(tmp_path / "b.h5", capsys)[1]
    with pytest.raises(BayesrvError, match="drawn whole"):
        plot.overview(tmp_path / "a.nc", ray=1)
    with pytest.raises(BayesrvError, match="is no wind profile"):
        plot.overview([tmp_path / "a.nc", made_up_result()])
    for command in ("screen", "dealias"):
        assert main([command, str(tmp_path / "a.nc"), "-o", str(tmp_path / "out.nc")]) == 1
        assert "is a wind profile" in capsys.readouterr().err


def test_noise_does_not_set_the_scale_of_an_unfolded_velocitys_error():
    sweep = made_up_sweep()
    air = (sweep["range"] < 10e3) + 0 * sweep["VRADH"]
    sweep = sweep.assign(VRADDH_ECHO_PROB=air, VRADDH_SD=40 - 39 * air)
    assert panels(sweep, "VRADDH_SD")["VRADDH_SD"].collections[0].norm.vmax == 1
