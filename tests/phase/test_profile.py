"""`invert_phase` on rays whose truth is known. One shape throughout, so that it compiles once."""

import jax
import numpy as np
import pytest

import bayesrv
from bayesrv import BayesrvError, Status
from tests.phase.storms import cells, storm

RAYS, GATES = 64, 256
RANGES = 250.0 * (np.arange(GATES) + 0.5)
KM = RANGES / 1e3
CELL = 0.5 ** ((KM - 30) / 2) ** 2


def invert(kdp, dbz, *, extra=0.0, noise=2.0, period=360.0, **options):
    """Rays at C band that differ only in their noise and their system phase."""
    rng = np.random.default_rng(1)
    phase = 0.25 * (2 * np.cumsum(kdp) - kdp) + extra + rng.normal(0, noise, (RAYS, GATES))
    phase = (phase + rng.uniform(0, period, (RAYS, 1))) % period
    return bayesrv.invert_phase(phase, RANGES, 0.0535, dbz=dbz, period=period, **options)


def covered(found, kdp, where):
    return np.mean((np.abs(found.estimate - kdp) < 1.645 * found.sd)[..., where])


@pytest.mark.parametrize("make", [storm, cells])
@pytest.mark.parametrize("band", "SCX")
@pytest.mark.slow
def test_the_errors_cover_storms_from_outside_the_prior(make, band):
    truth = make(band, 7, gates=GATES)
    given = {"dbz": truth.dbz, "rhohv": truth.rhohv}
    found = bayesrv.invert_phase(truth.phase, truth.ranges, truth.wavelength, **given)
    inside = np.abs(found.estimate - truth.kdp) < 1.645 * np.asarray(found.sd)
    assert 0.8 < inside[truth.echo].mean() < 0.98
    assert 0.8 < inside[truth.echo & (truth.kdp * truth.wavelength > 0.1)].mean() < 0.98


@pytest.mark.parametrize("period", [180.0, 360.0])
def test_the_phase_is_followed_through_turns_and_a_gap(period):
    kdp = np.full(GATES, 4.0)
    gap = np.where(np.abs(KM - 40) < 3, np.nan, 0)
    dbz = 51 - 0.09 * 8 * KM
    found = invert(kdp, dbz, extra=gap, period=period)
    assert np.abs(found.phase[:, -1] - 8 * KM[-1]).max() < 15
    assert np.all(found.status[:, np.isnan(gap)] & Status.UNDETERMINED)


def test_hail_gets_no_kdp_from_its_reflectivity():
    found = invert(0 * KM + 0.05, 25 + 37 * CELL)
    assert np.mean(found.estimate[:, CELL > 0.5]) < 0.5  # Rain as bright would have 15.
    assert covered(found, 0.05, CELL > 0.5) > 0.8


@pytest.mark.parametrize("peak", [2.0, -1.5])
def test_weak_echo_may_have_much_kdp_of_either_sign(peak):
    kdp = peak * 0.5 ** ((KM - 30) / 4) ** 2
    found, core = invert(kdp, 20.0), np.abs(KM - 30) < 2
    assert np.mean(found.estimate[:, core]) == pytest.approx(kdp[core].mean(), rel=0.25)
    assert covered(found, kdp, core) > 0.7


def test_kdp_is_nonnegative_in_rain_and_sums_to_the_phase():
    kdp = 3 * CELL
    found = invert(kdp, 20 + 30 * CELL, extra=8 * CELL, ice=0.0)
    assert found.estimate.min() >= 0
    np.testing.assert_allclose(found.phase[:, -1], 0.5 * found.estimate.sum(-1), atol=0.1)
    assert np.mean(found.phase[:, -1]) == pytest.approx(0.5 * kdp.sum(), abs=2.5)


def test_the_phase_alone_is_enough():
    found = invert(3 * CELL, None)
    assert np.mean(found.estimate[:, CELL > 0.9]) == pytest.approx(3, rel=0.25)
    assert covered(found, 3 * CELL, CELL > 0.2) > 0.8


def test_the_noise_is_estimated_unless_it_is_given():
    assert np.nanmedian(invert(0 * KM, 25.0, noise=4).noise_sd) == pytest.approx(4, rel=0.15)
    assert np.nanmedian(invert(0 * KM, 25.0, phidp_sd=7.0).noise_sd) == pytest.approx(7)


@pytest.mark.slow
def test_an_empty_ray_or_one_of_noise_does_not_spoil_the_others():
    extra = np.zeros((RAYS, GATES))
    extra[0], extra[1] = np.nan, np.random.default_rng(0).uniform(0, 360, GATES)
    found, clean = invert(CELL, 35.0, extra=extra), invert(CELL, 35.0)
    assert np.all(found.status[:2] == Status.NO_DATA) and np.isnan(found.estimate[:2]).all()
    np.testing.assert_allclose(found.estimate[2:], clean.estimate[2:], atol=1e-5)


@pytest.mark.slow
def test_it_is_a_posterior_with_correlations():
    found = invert(CELL, 35.0)[3]
    correlation = np.asarray(found.correlation)
    np.testing.assert_allclose(np.diag(correlation), 1, atol=1e-4)
    assert 0.5 < correlation[100, 101] < 1
    assert found.to_xarray()["kdp"].dims == ("range",)


@pytest.mark.slow
def test_it_works_under_jit_and_vmap():
    truth = cells("X", 0, rays=3, gates=100)

    def one(phase, dbz):
        return bayesrv.invert_phase(phase, truth.ranges, truth.wavelength, dbz=dbz).estimate

    mapped = jax.jit(jax.vmap(one))(truth.phase, truth.dbz)
    np.testing.assert_allclose(mapped, one(truth.phase, truth.dbz), atol=0.02)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"ranges": KM}, "in metres"),
        ({"ranges": RANGES[1:]}, "one value for each"),
        ({"wavelength": 5.3}, "in metres"),
        ({"dbz": np.zeros(3)}, "dbz must broadcast"),
        ({"period": 6.28}, "in degrees"),
        ({"ice": 2}, "probability"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    with pytest.raises(BayesrvError, match=cause):
        bayesrv.invert_phase(**{"phidp": 0 * KM, "ranges": RANGES, "wavelength": 0.05} | change)
