"""The fields of a result, and their CF attributes."""

from typing import Any

import numpy as np

from bayesrv.status import Status

_VELOCITY = "radial_velocity_of_scatterers_away_from_instrument"
_MOMENTS = {
    "SNRH": ("signal-to-noise ratio", "dB", "signal_to_noise_ratio"),
    "DBZH": ("equivalent reflectivity factor", "dBZ", "equivalent_reflectivity_factor"),
    "VRADH": ("mean radial velocity", "m s-1", _VELOCITY),
    "WRADH": ("spectrum width", "m s-1", "doppler_spectrum_width"),
    "VRADDH": ("dealiased radial velocity", "m s-1", f"corrected_{_VELOCITY}"),
    "VRADDH_GROUND": (
        "dealiased radial velocity over the ground",
        "m s-1",
        f"corrected_{_VELOCITY}",
    ),
    "KDP": ("specific differential phase", "degrees km-1", "specific_differential_phase_hv"),
    "PHIDP_FIT": ("propagation differential phase", "degrees", "corrected_differential_phase_hv"),
    "PIA": ("two-way path-integrated attenuation", "dB", "path_integrated_attenuation"),
    "DBZHC": (
        "reflectivity corrected for attenuation",
        "dBZ",
        "corrected_equivalent_reflectivity_factor",
    ),
    "ZDRC": (
        "differential reflectivity corrected for attenuation",
        "dB",
        "corrected_log_differential_reflectivity_hv",
    ),
    "ZDR": ("differential reflectivity", "dB", "log_differential_reflectivity_hv"),
    "PHIDP": ("differential phase", "degrees", "differential_phase_hv"),
    "RHOHV": ("co-polar correlation coefficient", "1", "cross_correlation_ratio_hv"),
}
_OTHERS: dict[str, tuple[str, ...]] = {
    "VRADH_PROB": ("posterior probability of the reported alias", "1"),
    "ECHO_PROB": ("posterior probability of weather at this range", "1"),
    "VRADDH_PROB": ("posterior probability of the reported alias", "1"),
    "VRADDH_ECHO_PROB": ("posterior probability that the velocity is that of the air", "1"),
    "VRADH_SECOND": ("second most probable velocity", "m s-1"),
    "CORR_SNRH_VRADH": ("correlation of the errors of power and velocity", "1"),
    "CORR_SNRH_WRADH": ("correlation of the errors of power and width", "1"),
    "CORR_VRADH_WRADH": ("correlation of the errors of velocity and width", "1"),
    "CORR_SNRH_ZDR": ("correlation of the errors of power and differential reflectivity", "1"),
    "CORR_SNRH_RHOHV": ("correlation of the errors of power and co-polar correlation", "1"),
    "CHI2": ("reduced chi-square of the fit", "1"),
    "CLUTTER_SNR": ("clutter-to-noise ratio", "dB"),
    "CLUTTER_PROB": ("posterior probability of ground clutter", "1"),
    "GAS_ATTENUATION": ("two-way attenuation by gases, which has been added to DBZH", "dB"),
    "noise_power": ("noise power, in the units of the squared samples", "1"),
    "noise_power_v": ("noise power of the V channel, in the units of its squared samples", "1"),
    "nyquist_velocity": ("largest speed that the inversion allowed", "m s-1"),
    "frequency": ("frequency of the first carrier", "s-1"),
    "prt": ("shortest pulse repetition time", "seconds"),
    "prt_middle": ("middle one of three pulse repetition times", "seconds"),
    "prt_ratio": ("shortest pulse repetition time over the longest", "1"),
    "prt_mode": ("pulsing mode",),
    "n_samples": ("number of pulses in the ray", "1"),
    "unambiguous_range": ("range that a pulse reaches in the shortest interval", "meters"),
    "polarization_mode": ("polarization mode",),
}


def field_attrs(name: str) -> dict[str, Any]:
    """CF attributes of the result field `name`."""
    if name == "STATUS":
        return {
            "long_name": "status of the inversion",
            "flag_masks": np.array([flag.value for flag in Status], dtype=np.int16),
            "flag_meanings": " ".join(str(flag.name).lower() for flag in Status),
        }
    if name.endswith("_SD"):
        meaning, units, _ = _MOMENTS[name.removesuffix("_SD")]
        return {"long_name": f"posterior SD of {meaning}", "units": units.replace("dBZ", "dB")}
    keys = ("long_name", "units", "standard_name")
    return dict(zip(keys, _MOMENTS.get(name) or _OTHERS[name], strict=False))
