import numpy as np
import pytest
from audiobayes.audio import HRTF
from audiobayes.audio.sofa import nearest, unit_vectors
from audiobayes.inference.kernels.binaural import curves, mismatch
from audiobayes.inference.kernels.binaural.curves import CENTRES_HZ, Bins, Curves
from audiobayes.inference.kernels.binaural.displacement import widened
from audiobayes.models.features.cues import wrap
from scipy.stats import multivariate_normal

BANDS = len(CENTRES_HZ)


def flat(errors, count=100.0):
    """Talkers at one side, with one candidate each."""
    errors = np.asarray(errors, np.float32)[:, None]
    ones = np.ones_like(errors[:, :, 0])
    scatter = np.ones_like(errors) * np.float32([[1], [0.02]])
    return Curves(
        errors, ones * np.linspace(1, 12, BANDS, dtype="f"), scatter, count * ones, 0.6 * ones[..., 0]
    )


def test_with_no_stray_bands_the_filter_gives_the_dense_gaussian():
    kind = mismatch.Discrepancy(1, 3, 0.1, 0.3, 6, 2, 0.2, 20, 4, 0.05, 1e-20, 1)
    errors = np.random.default_rng(0).normal(size=(2, BANDS)).cumsum(axis=1) * [[0.4], [0.04]]
    given, index = flat([errors]), np.arange(BANDS)
    level, size = given.level[0, 0], np.hypot(mismatch._AHEAD, 0.6)
    cues = [
        (0.2 * level, size * np.geomspace(1, 3, BANDS), 6, 1.0),
        (2 * np.pi * CENTRES_HZ * 20e-6 * size, size * np.geomspace(0.1, 0.3, BANDS), 2, 0.02),
    ]
    dense = np.zeros(len(mismatch._SCALES))
    for (trend, ripple, reach, scatter), floor, error in zip(cues, mismatch._FLOOR, errors, strict=True):
        smooth = np.outer(trend, trend) + np.outer(ripple, ripple) * np.exp(
            -abs(index - index[:, None]) / reach
        )
        noise = np.eye(BANDS) * (scatter * (4 / 100 + 0.05) + floor)
        dense += [
            multivariate_normal(cov=scale**2 * smooth + noise).logpdf(error) for scale in mismatch._SCALES
        ]
    outliers = np.log(curves.outlier_density(errors[0] + level) / (2 * np.pi)).sum()
    expected = np.log(np.exp(dense).mean()) - outliers
    assert mismatch.log_likelihood(given, [kind]).item() == pytest.approx(expected, abs=1e-2)


def test_one_exact_talker_vouches_for_the_map_and_no_bins_leave_the_prior():
    exact, off = np.zeros((2, BANDS)), np.sin(np.arange(BANDS) / 2) * [[6], [0.6]]

    def wrong(*errors, **options):
        return mismatch.mismatch(flat(errors, **options), np.zeros((len(errors), 1))).wrong

    assert max(wrong(exact), wrong(exact, off), wrong(off, exact, off)) < 0.01
    assert min(wrong(off), wrong(off, -off)) > 0.99
    assert wrong(off, -off, count=0.0) == pytest.approx(mismatch._PRIOR @ mismatch._WRONG, abs=1e-3)


def test_two_talkers_curves_are_followed_away_from_the_map():
    generator, hertz = np.random.default_rng(0), np.linspace(0, 8000, 513)
    means = np.array([[hertz / 1000, -hertz / 1000], [wrap(hertz / 400), wrap(-hertz / 500)]])
    frequency, frame = np.sort(generator.integers(20, 512, 4000)), generator.integers(40, size=4000)
    planted = np.array([[2.0, 0.3], [-1.5, -0.2]])
    cues = (
        means[:, frame % 2, frequency]
        + planted[frame % 2].T
        + generator.normal(size=(2, 4000)) * [[0.5], [0.05]]
    )
    bins = Bins(cues, np.zeros_like(cues), frequency, frame)
    found = curves.measure(bins, means, hertz, np.array([[-40, 0], [30, 0]]), np.array([[0, 1], [1, 0]]))
    np.testing.assert_allclose(found.errors[:, 0, :, 6:] / planted[..., None], 1, atol=0.2)
    # Against the other talker's position, the error gains the difference between the two on the map.
    np.testing.assert_allclose(found.errors[0, 1, 0, 6:], 2 + CENTRES_HZ[6:] / 500, atol=0.5)


def test_widening_keeps_the_side_obeys_the_prior_and_doubts_a_talker_found_twice():
    directions = HRTF.kemar().directions
    ahead, left, _ = unit_vectors(directions).T
    prior = np.tile(1.0 * (directions[:, 1] > -30) / np.sum(directions[:, 1] > -30), (2, 1))
    apart, together = (
        widened(np.eye(len(left))[nearest(directions, places)], prior, directions, 0.02)
        for places in ([(30, 0), (-50, 0)], [(30, 0), (150, 0)])
    )
    np.testing.assert_allclose(apart.sum(axis=1), 1)
    assert not apart[prior == 0].any()
    near = abs(np.degrees(np.arcsin(left)) - 30) < 15
    assert apart[0, near].sum() > max(0.9, together[0, near].sum() + 0.03)
    assert 0.1 < apart[0, ahead < 0].sum() < 0.5
