"""A user's program gets the right score, or a refusal that says what to write."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from audiobayes.audio import Clip, InputError, example, stft
from audiobayes.evaluation import compare, diagnose, hide_blocks
from audiobayes.inference import fit
from audiobayes.models import AR, ISNMF, ARProcess, Spectrogram, SubbandSum, frames_of, over
from numpyro import handlers, sample
from numpyro.infer import NUTS, DiscreteHMCGibbs
from scipy.stats import norm

pytestmark = pytest.mark.filterwarnings("ignore:.* by [a-zA-Z]+. ")
CLIP = example("speech").cut(0.4, 0.65)
HELD = hide_blocks(CLIP, fraction=0.1)


def elpd(model, data, method="map", **settings):
    return compare({"own": fit(model, data, method, **settings)}).elpd.item()


def own_ar(clip):
    coefficients = sample("coefficients", over(dist.Normal(), lag=16))
    variance = sample("variance", dist.LogNormal(-10, 4))
    sample("y", ARProcess(coefficients, variance, clip.mask), obs=clip.samples)


@pytest.mark.parametrize("clip", [CLIP, HELD], ids=["loo", "blocks"])
@pytest.mark.slow
def test_an_autoregression_on_arprocess_scores_as_ar_does(clip):
    assert elpd(own_ar, clip) == pytest.approx(elpd(AR(16), clip, "em"), rel=0.02)


@pytest.mark.parametrize("data", [CLIP, HELD, CLIP.samples], ids=["loo", "blocks", "array"])
def test_an_autoregression_on_its_own_samples_is_sent_to_arprocess(data):
    def by_hand(data):
        samples, mask = (data.samples, data.mask) if isinstance(data, Clip) else (data, True)
        mean = sample("coefficient", dist.Normal()) * np.append(0, samples[:-1])
        sample("y", dist.Normal(mean, sample("sd", dist.LogNormal(-4, 2))).mask(mask), obs=samples)

    with pytest.raises(InputError, match=r"observe ARProcess\(coefficients, variance, clip.mask\)"):
        elpd(by_hand, data)


@pytest.mark.parametrize("joint", [False, True])
def test_standardised_samples_are_scored_as_the_samples_themselves(joint):
    def white(clip, gain, offset):
        sd = abs(gain) * sample("sd", dist.LogNormal(-2, 2))
        bands = SubbandSum(
            [0.1], [0.9], sd[None] ** 2, jnp.full(len(clip), sd**2), None, clip.mask, offset=offset
        )
        sample(
            "y", bands if joint else dist.Normal(offset, sd).mask(clip.mask), obs=gain * clip.samples + offset
        )

    plain, standard = (
        elpd(white, HELD, gain=gain, offset=offset) for gain, offset in ((1.0, 0.0), (-7.0, 2.0))
    )
    assert standard == pytest.approx(plain, abs=0.01)


def test_a_prior_that_reads_the_clips_level_is_no_fault_and_other_transformations_are_refused():
    def white(clip, transform):
        sd = clip.samples.std() * sample("sd", dist.LogNormal())
        sample("y", dist.Normal(0, sd).mask(clip.mask), obs=transform(clip.samples))

    posterior = fit(partial(white, transform=np.asarray), HELD, "map")
    sd = posterior.estimate["sd"] * np.std(HELD.samples * HELD.mask)
    assert compare({"a": posterior}).elpd.item() == pytest.approx(
        norm.logpdf(CLIP.samples[~HELD.mask], 0, sd).sum()
    )
    with pytest.raises(InputError, match=r"something other than the samples.*Observe clip.samples"):
        elpd(partial(white, transform=np.cbrt), HELD)


@pytest.mark.slow
def test_a_scaled_likelihood_gets_its_exact_leave_one_out():
    def regression(y, x):
        weights = sample("weights", dist.Normal().expand([x.shape[1]]).to_event(1))
        with handlers.scale(scale=10.0):
            sample("y", dist.Normal(x @ weights), obs=y)

    generator = np.random.default_rng(0)
    y, x = generator.normal(size=40), generator.normal(size=(40, 15))

    def exact(x):
        for point in range(len(y)):
            rows, others = np.delete(x, point, axis=0), np.delete(y, point)
            covariance = np.linalg.inv(np.eye(x.shape[1]) + 10 * rows.T @ rows)
            mean = x[point] @ covariance @ (10 * rows.T @ others)
            yield norm.logpdf(y[point], mean, np.sqrt(1 + x[point] @ covariance @ x[point]))

    fits = {count: fit(regression, y, x=x[:, :count]) for count in (15, 1)}
    table = compare(fits)
    assert list(table.index) == [1, 15]
    for count in fits:
        assert table.elpd[count] == pytest.approx(sum(exact(x[:, :count])), abs=4 * table.mc_se[count])
    with pytest.raises(InputError, match="scales its likelihood"):
        fits[1].to_arviz(log_likelihood=True)


def test_points_under_a_mask_do_not_score():
    def level(y, shown):
        mean = sample("mean", dist.Normal())
        with handlers.mask(mask=shown):
            sample("y", dist.Normal(mean), obs=y)

    y, half = np.random.default_rng(0).normal(size=40), np.arange(40) % 2 == 0
    whole, masked = (fit(level, y, "map", shown=shown) for shown in (half | True, half))
    with pytest.raises(InputError, match="do not score the same points: one has 40 and the other 20"):
        compare({"whole": whole, "masked": masked})
    assert compare({"masked": masked}).attrs["points"] == 20


@pytest.mark.slow
def test_a_change_point_gets_a_table_and_a_diagnosis():
    def change(y):
        place = sample("place", dist.Categorical(np.ones(len(y)) / len(y)))
        sample("spare", dist.Normal())
        sample("y", dist.Normal(jnp.where(np.arange(len(y)) < place, 0.0, 2.0)), obs=y)

    y = np.random.default_rng(0).normal(np.repeat([0.0, 2.0], 10))
    posterior = fit(change, y, DiscreteHMCGibbs(NUTS(change)), draws=500)
    each = norm.logpdf(y, np.where(np.arange(20) < np.arange(20)[:, None], 0.0, 2.0))
    exact = np.log(
        np.exp(each.sum(axis=1)).sum() / np.exp(each.sum(axis=1, keepdims=True) - each).sum(axis=0)
    )
    assert compare({"change": posterior}, max_draws=2000).elpd.item() == pytest.approx(exact.sum(), abs=0.5)
    assert len(diagnose(posterior).pareto_k)


@pytest.mark.slow
def test_an_nmf_of_ones_own_is_scored_beside_the_zoos():
    def variances(bins, count):
        atoms = sample("atoms", over(dist.LogNormal(0, 2), frequency=bins, component=2))
        return atoms @ sample("gains", over(dist.LogNormal(-2, 2), component=2, frame=count))

    def on_frames(clip):
        frames = frames_of(clip)
        sample("power", Spectrogram(variances(*frames.power.shape), 1e-6, frames), obs=frames.power)

    def on_stft(clip):
        power = np.abs(stft(clip, 512, 256).values) ** 2 / clip.samples.var()
        sample("power", dist.Exponential(1 / variances(*power.shape)), obs=power)

    def on_levels(clip):
        levels = np.log(frames_of(clip).power)
        sample("levels", dist.Normal(sample("mean", dist.Normal())), obs=levels)

    fits = {model.__name__: fit(model, HELD, "map") for model in (on_frames, on_stft, ISNMF(2))}
    table, white = compare(fits), norm.logpdf(CLIP.samples[~HELD.mask], 0, CLIP.samples.std()).sum()
    assert table.elpd["on_frames"] == pytest.approx(table.elpd["is-nmf"], rel=0.1)
    assert table.elpd["on_frames"] > table.elpd["on_stft"] > white + 100  # the gaps' edges spoil its spectrum
    assert np.isfinite(fits["on_frames"].signal.sd).all()
    with pytest.raises(InputError, match=r"frames_of\(clip\).power under a Spectrogram"):
        elpd(on_levels, HELD)
    with pytest.raises(InputError, match="overlapping frames"):
        compare({"a": fits["on_frames"]}, "loo")
