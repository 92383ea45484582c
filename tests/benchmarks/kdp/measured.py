"""`kdp` on measured rain, judged by the phase of stretches that it was not shown."""

import warnings

import numpy as np
from scipy.ndimage import uniform_filter1d

import bayesrv
from tests.benchmarks.scorecard.figures import HALF_INTERVAL, LOWER, coverage, share

FILES = {
    "JMA": "rain/Z__C_RJTD*",
    "KLBB": "rain/KLBB*",
    "GAMIC": "sweeps/*.mvol",
    "Corozal": "sweeps/cor-main*",
}
_STRETCH, _EVERY, _FROM = 2e3, 5, 20e3
"""One stretch in five is hidden, beyond the range to which a system phase may drift."""


def lowest_sweep(folder, radar):
    """The first sweep of a radar, out to 220 km."""
    from bayesrv.pipeline.phase.joining import as_joined_volume

    volume = as_joined_volume(sorted(folder.glob(FILES[radar])))
    sweep = volume["sweep_0"].to_dataset(inherit="all_coords").sel(range=slice(0, 220e3))
    sweep = sweep.rename_vars(PSIDP="PHIDP") if "PSIDP" in sweep else sweep
    return sweep.assign_attrs(volume.attrs)


def run(sweep):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bayesrv.BayesrvWarning)
        return bayesrv.kdp(sweep)["sweep_0"].to_dataset()


def hidden_figures(sweep):
    """Whether the mean and the slope of the hidden phase are predicted within their errors."""
    ranges = sweep["range"].values
    step = float(ranges[1] - ranges[0])
    size = round(_STRETCH / step)
    count = ranges.size // size

    def stretches(values):
        return np.asarray(values, float)[:, : count * size].reshape(len(values), count, size)

    is_rain = stretches((sweep["DBZH"] > 20) & (sweep["RHOHV"] > 0.9) & sweep["PHIDP"].notnull())
    turn = np.arange(count) + np.arange(len(is_rain))[:, None]
    chosen = is_rain.all(-1) & (turn % _EVERY == 0) & (ranges[::size][:count] > _FROM)
    hide = np.pad(np.repeat(chosen, size, axis=1), ((0, 0), (0, ranges.size - count * size)))
    found = run(sweep.assign(PHIDP=sweep["PHIDP"].where(~hide)))

    miss = sweep["PHIDP"].values - (found["PHIDP_FIT"] + found["system_phase"]).values
    miss = (miss + 90) % 180 - 90
    # The noise is that of the stretch and its two neighbours, from differences over two gates.
    squares = (np.roll(miss, 1, axis=1) - np.roll(miss, -1, axis=1)) ** 2 / 2
    total, n = (
        uniform_filter1d(x, 3 * size) for x in (np.nan_to_num(squares), 1.0 * (squares >= 0))
    )
    noise = stretches(total / np.maximum(n, 1e-9)).mean(-1).clip(0)
    miss, km = stretches(miss), step / 1e3 * (np.arange(size) - (size - 1) / 2)
    chosen &= np.isfinite(miss).all(-1)
    sd = np.sqrt(stretches(found["PHIDP_FIT_SD"]).mean(-1) ** 2 + noise / size)
    yield coverage("hidden phase covered", miss.mean(-1), sd, chosen)
    # PHIDP_FIT_SD holds the doubt in the system phase, which cancels here. Taking out the ray's
    # least variance removes that and some more.
    variance = found["PHIDP_FIT_SD"] ** 2
    own = stretches(variance - variance.where(variance["range"] > _FROM, np.inf).min("range"))
    sd = np.sqrt(own.mean(-1).clip(0) + noise / size)
    yield coverage("less the ray's common error", miss.mean(-1), sd, chosen)
    sd = np.sqrt(stretches(found["KDP_SD"]).mean(-1) ** 2 + noise / (4 * km @ km))
    yield coverage("hidden KDP covered", miss @ km / (2 * km @ km), sd, chosen)
    yield weak_figure(found)


def weak_figure(found):
    is_sure = (found["KDP"] - HALF_INTERVAL * found["KDP_SD"] > 0.5).values
    is_weak = ((found["DBZH"] < 20) & found["KDP"].notnull()).values
    return share("under 20 dBZ and sure of 0.5", is_sure, LOWER, is_weak)


def against_own(found):
    """In rain over 30 dBZ: the correlation with the file's KDP, and the ratio of the sums."""
    ours, theirs = found["KDP"].values, found["KDP_INPUT"].values
    both = np.isfinite(ours + theirs) & ((found["DBZH"] > 30) & (found["RHOHV"] > 0.95)).values
    both &= found["range"].values > _FROM
    return np.corrcoef(ours[both], theirs[both])[0, 1], ours[both].sum() / theirs[both].sum()
