"""GTF's samplers on a clip with gaps, and the NMF family beside one."""

import jax
import numpy as np
import pytest
import scipy.linalg
from agreement import disagreement
from audiobayes.audio import Clip, example
from audiobayes.evaluation import compare, hide_blocks
from audiobayes.inference import fit
from audiobayes.inference.kernels.subbands import gaps
from audiobayes.models import GTF, ISNMF
from audiobayes.models.distributions.subbands.circulant import StationarySubbandSum
from hypothesis import given
from hypothesis import strategies as st


@given(st.lists(st.tuples(st.booleans(), st.integers(1, 700)), max_size=8), st.integers(0, 700))
def test_the_circle_keeps_every_observed_sample_in_order_and_its_blocks_hold_the_rest(stretches, lead):
    mask = np.concatenate(
        [np.zeros(lead, bool), [True], *(np.full(count, seen) for seen, count in stretches)]
    )
    circle, seen = gaps.Circle.of(mask), np.flatnonzero(mask)
    np.testing.assert_array_equal(circle.sources[circle.places[seen]], seen)
    np.testing.assert_array_equal(
        np.diff(circle.places[seen]), np.minimum(np.diff(seen), gaps.LONGEST_GAP + 1)
    )
    np.testing.assert_array_equal(
        circle.blocks[circle.blocks < circle.length], np.flatnonzero(circle.sources < 0)
    )
    assert circle.blocks.shape[1] <= gaps.LONGEST_GAP


def test_the_missing_samples_are_drawn_from_their_dense_conditional(x64):
    mask = np.random.default_rng(0).random(300) > 0.3
    mask[100:160] = False
    bands = StationarySubbandSum(
        np.array([0.2, 1.1]), np.array([0.98, 0.9]), np.ones(2), 1e-5, mask, offset=2.0
    )
    samples, circle = np.asarray(bands.sample(jax.random.key(0))), gaps.Circle.of(mask)
    keys, missing = jax.random.split(jax.random.key(1), 2000), circle.sources < 0
    draws = np.asarray(jax.lax.map(lambda key: circle.completed(bands, samples, key), keys))
    np.testing.assert_allclose(draws[0, ~missing], samples[mask] - 2)

    precision = scipy.linalg.circulant(
        np.fft.irfft(1 / bands.wrapped(circle.length).spectrum(), circle.length)
    )
    inner = precision[missing][:, missing]
    mean = -np.linalg.solve(inner, precision[missing][:, ~missing] @ (samples[mask] - 2))
    white = (draws[:, missing] - mean) @ np.linalg.cholesky(inner)
    assert abs(white.mean(axis=0)).max() < 4.5 / 2000**0.5
    assert abs(np.cov(white.T) - np.eye(len(inner))).max() < 5 * (2 / 2000) ** 0.5


@pytest.mark.slow
def test_nuts_with_the_gaps_as_unknowns_agrees_with_nuts_under_the_kalman_likelihood():
    tone = StationarySubbandSum(np.array([0.7]), np.array([0.95]), np.ones(1), 0.3, np.ones(600, bool))
    with jax.enable_x64(True):
        clip = hide_blocks(Clip(np.asarray(tone.sample(jax.random.key(0))) / 10, 16000), 16, 0.25)
    found = [fit(GTF(1, likelihood=one), clip, chains=2, draws=1000).draws for one in ("auto", "kalman")]
    assert disagreement(*(np.dstack([np.atleast_3d(one) for one in draws.values()]) for draws in found)) < 4


@pytest.mark.filterwarnings("ignore:.* by langevin")
@pytest.mark.parametrize("method", ["mu", pytest.param("langevin", marks=pytest.mark.slow)])
def test_frames_that_lie_on_a_gap_do_not_collapse(method):
    clean, lengths = example("speech").cut(0.3, 1.3), {"chains": 1, "warmup": 30, "draws": 16}
    holed = clean.with_gaps([(start, start + 0.008) for start in (0.156, 0.3, 0.7)])
    filled, hidden = (fit(ISNMF(), one, method, **lengths) for one in (holed, hide_blocks(clean, seed=1)))
    low, high = filled.signal.interval(0.9)
    covered = ((low <= clean.samples) & (clean.samples <= high))[~holed.mask].reshape(3, -1)
    assert covered.mean(axis=1).min() > 0.75
    assert compare({"hidden": hidden}).elpd.item() > 2900
