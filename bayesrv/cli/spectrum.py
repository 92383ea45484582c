"""Write Doppler spectra with their errors and moments, or draw those of one gate.

Takes I/Q, or the averaged spectra of a cloud radar, a profiler or an MRR. From spectra it also
finds the noise and the peaks, and unfolds their velocities. An output that ends in .nc gets every
gate, or those that --ray and --gate pick. A .png, .pdf or .svg shows one gate.
"""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesrv.cli.batch import add_batch_options, run_batch
from bayesrv.cli.options import add_reader_options, assignment, reader_options
from bayesrv.errors import BayesrvError
from bayesrv.status import Status

if TYPE_CHECKING:
    from bayesrv.radar.recording import Recording

_NEIGHBOURS = 16
"""Rays on either side that help to unfold the one that is drawn."""


def configure(parser: argparse.ArgumentParser) -> None:
    add_batch_options(parser, odim=False)
    add = parser.add_argument
    add("--ray", type=_span, metavar="R", help="from 0, or START:STOP[:STEP] (default: all)")
    add("--gate", type=_span, metavar="G", help="likewise")
    add("--model", metavar="NAME|FILE", help="a radar's model file, for I/Q")
    add("--max-velocity", type=float, metavar="M/S", help="the largest speed considered")
    add("--noise-power", type=float, metavar="P", help="as I^2 + Q^2, or summed over the bins")
    add_reader_options(parser)

    # Here --var takes a bare name too, so it replaces that of the readers of I/Q.
    group = parser.add_argument_group("files of spectra", conflict_handler="resolve")
    add = group.add_argument
    add(
        "--var",
        action="append",
        type=lambda text: assignment(text) if "=" in text else text,
        metavar="NAME",
        help="the variable that holds the spectra, once for each chirp. For arrays of I/Q, "
        "ROLE=NAME[:UNIT] as in invert",
    )
    add("--averages", type=float, metavar="N", help="periodograms in each (default: estimated)")
    add("--floor", choices=("kept", "subtracted"), help="the noise in them (default: estimated)")
    add("--velocity-unit", metavar="UNIT", help="of their axis, such as m/s")
    add("--nyquist", type=float, metavar="M/S", help="for an axis that is cropped, or not a speed")
    add("--decibels", action="store_const", const=True, help="they are in dB")
    add("--linear", action="store_const", const=False, dest="decibels", help="they are not")


def _span(text: str) -> int | slice:
    try:
        if ":" not in text:
            return int(text)
        span = slice(*(int(part) if part else None for part in text.split(":")))
        span.indices(0)
    except (ValueError, TypeError):
        raise argparse.ArgumentTypeError(f"expected N or START:STOP[:STEP], got {text!r}") from None
    return span


def run(args: argparse.Namespace) -> int:
    from bayesrv.pipeline.doppler.run import write_spectra

    given = args.var or []
    args.variables = [each for each in given if not isinstance(each, str)]
    of_iq = reader_options(args) | {
        name: getattr(args, name) for name in ("model", "max_velocity", "noise_power")
    }
    options = of_iq | {
        "var": [each for each in given if isinstance(each, str)] or None,
        "n_averaged": args.averages,
        "subtracted": args.floor and args.floor == "subtracted",
        "decibels": args.decibels,
        "velocity_unit": args.velocity_unit,
        "nyquist": args.nyquist,
    }
    output = Path(args.output)
    to_folder = output.is_dir() or args.output.endswith("/")
    many = to_folder or len(args.inputs) > 1 or Path(args.inputs[0]).is_dir()
    if output.suffix.lower() != ".nc" and not many:
        return _picture(args, of_iq, options)
    if not to_folder and output.suffix.lower() in (".png", ".pdf", ".svg"):
        raise BayesrvError("a picture takes one input; many inputs need an output folder")
    options |= {"ray": args.ray, "gate": args.gate}
    status = run_batch(write_spectra, args, options, writes=True)
    if not many and not status:
        print(f"wrote {_count(output)} spectra to {args.output}")
    return status


def _count(path: Path) -> str:
    from bayesrv.io.spectra.results import open_spectra_result

    with open_spectra_result(path) as result:
        return " x ".join(map(str, result["power"].shape or (1,)))


def _picture(args: argparse.Namespace, of_iq: dict[str, Any], options: dict[str, Any]) -> int:
    from matplotlib.figure import Figure

    from bayesrv import plot
    from bayesrv.atomic import check_output
    from bayesrv.io.reading import naming
    from bayesrv.io.spectra.opening import holds_spectra
    from bayesrv.pipeline.doppler.from_iq import open_recording, pick

    if not (isinstance(args.ray, int) and isinstance(args.gate, int)):
        raise BayesrvError("a picture needs one --ray and one --gate; for more, write a .nc file")
    (source,) = args.inputs
    check_output(args.output, overwrite=args.overwrite, inputs=[source])
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    with naming(source):
        if options["var"] or holds_spectra(source):
            lines = _draw_measured(figure, source, args.ray, args.gate, options)
        else:
            recording, limit = open_recording(source, **of_iq)
            pick("ray", args.ray, recording.iq.shape[0])
            pick("gate", args.gate, recording.iq.shape[2])
            lines = _draw(figure, recording, args.ray, args.gate, limit)
    plot.save(figure, args.output, overwrite=args.overwrite)
    print(*lines, f"wrote {args.output}", sep="\n")
    return 0


def _draw_measured(
    figure: Any, source: str, ray: int, gate: int, options: dict[str, Any]
) -> list[str]:
    """Draw one profile of spectra and one gate of it, and describe that gate's peaks."""
    from bayesrv.pipeline.doppler.run import doppler_spectra
    from bayesrv.plot.spectra import as_profiles, draw_spectra

    first = max(ray - _NEIGHBOURS, 0)
    found = doppler_spectra(source, ray=slice(first, ray + _NEIGHBOURS + 1), **options)
    draw_spectra(figure, found, [], ray=ray, gate=gate, first_ray=first)
    found, ray_dim, gate_dim = as_profiles(found)
    one = found.isel({ray_dim: ray - first, gate_dim: gate})
    names = "peak_power", "peak_velocity", "peak_width"
    estimate, sd = (one[[name + end for name in names]].to_array().values.T for end in ("", "_sd"))
    chance = one["peak_alias_probability"].values
    return [
        f"peak: {_describe(estimate[k], sd[k])}, alias probability {chance[k]:.2f}"
        for k in range(int(one["n_peaks"]))
    ] or ["no peak stands out"]


def _draw(
    figure: Any, recording: "Recording", ray: int, gate: int, limit: float | None
) -> list[str]:
    """Invert one gate, draw it, and describe the fit and each peak."""
    import numpy as np

    from bayesrv import estimate_acf, fit_acf, invert_spectrum, plot, spectrum_peaks
    from bayesrv.pipeline.averages import read_ray
    from bayesrv.pipeline.doppler.from_iq import FEWEST_SAMPLES, velocity_grid
    from bayesrv.radar.trips import gather

    iq, schedule = read_ray(recording, ray)
    series = gather(iq, schedule, recording.range, recording.range[gate : gate + 1])[0]
    if np.count_nonzero(np.nan_to_num(series)) < FEWEST_SAMPLES:
        raise BayesrvError(f"ray {ray}, gate {gate} has too few samples for a spectrum")
    noise = 0.0 if recording.noise_power is None else np.nan_to_num(recording.noise_power[ray])
    acf, lags, covariance, wavelength = measured = estimate_acf(series, schedule, noise_power=noise)
    grid = velocity_grid([schedule], limit)
    limit = grid.size * (grid[1] - grid[0]) / 2

    # The zero lag also holds overlaid echoes and unknown noise, which one peak cannot explain.
    errors = {"wavelength": wavelength, "acf_covariance": covariance}
    fit = fit_acf(acf.at[0].set(np.nan), lags, max_velocity=limit, **errors)
    spectrum = invert_spectrum(acf, lags, grid, **errors)
    peaks = spectrum_peaks(spectrum)

    left, right = figure.subplots(1, 2)
    heard = None if fit.status[0] & Status.NO_SIGNAL.value else fit
    plot.acf(acf, lags, sd=measured.sd, fit=heard, wavelength=wavelength, ax=left)
    plot.spectrum(spectrum, grid, ax=right)
    figure.suptitle(f"ray {ray}, gate {gate} at {recording.range[gate] / 1e3:.1f} km")
    left.set_title(f"Gaussian fit, {_quality(fit)}")
    right.set_title(f"spectrum, {_quality(spectrum)}")
    found = [
        f"peak: {_describe(*peak)}"
        for peak in zip(np.asarray(peaks.estimate), np.asarray(peaks.sd), strict=True)
        if np.isfinite(peak[0]).all()
    ]
    alias = f"alias probability {float(fit.alias_probability[0]):.2f}"
    gaussian = f"Gaussian fit: {_describe(fit.estimate, fit.sd)}, {alias}, {_quality(fit)}"
    return [gaussian, *(found or ["no peak stands out"])]


def _describe(estimate: Any, sd: Any) -> str:
    return (
        f"power {estimate[0]:.3g} +- {sd[0]:.2g}, velocity {estimate[1]:.2f} +- {sd[1]:.2f} m/s, "
        f"width {estimate[2]:.2f} +- {sd[2]:.2f} m/s"
    )


def _quality(posterior: Any) -> str:
    flags = [str(bit.name) for bit in Status if (posterior.status & bit.value).any()]
    return ", ".join([f"chi-square {float(posterior.chi_square):.2f}", *flags])
