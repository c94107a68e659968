from dataclasses import replace

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from audiobayes.audio import Clip, InputError
from audiobayes.evaluation import compare, hide_blocks
from audiobayes.evaluation.comparison.stacking import stacking_weights
from audiobayes.inference import fit
from audiobayes.inference.results.arviz_versions import arviz
from audiobayes.models import GTF
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import norm


def white(clip):
    sd = numpyro.sample("sd", dist.LogNormal(-2, 2))
    numpyro.sample("y", dist.Normal(0, sd).mask(clip.mask), obs=clip.samples)


def test_loo_is_arvizs(fitted):
    found = compare({"a": fitted("nuts")}, max_draws=400)
    theirs = arviz().loo(fitted("nuts").to_arviz(log_likelihood=True))
    assert found.elpd.item() == pytest.approx(
        theirs.elpd_loo if hasattr(theirs, "elpd_loo") else theirs.elpd, abs=0.1
    )


def test_loo_matches_exact_refits_of_a_conjugate_model():
    def mean_model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1), obs=y)

    y = np.random.default_rng(0).normal(1, 1, 12)
    exact = norm.logpdf(y, (y.sum() - y) / 12, np.sqrt(1 + 1 / 12))
    table = compare({"a": fit(mean_model, y, draws=2000)}, max_draws=8000)
    assert table.elpd.item() == pytest.approx(exact.sum(), abs=0.1)
    assert table.se.item() == pytest.approx(np.sqrt(12 * exact.var(ddof=1)), rel=0.05)


@pytest.mark.slow
def test_fits_are_ranked_and_approximations_flagged(fitted, noisy):
    table = compare({"white": fit(white, noisy, "map"), **{name: fitted(name) for name in GTF.methods}})
    assert table.index[-1] == "white"
    assert table.elpd_diff.iloc[-1] > 4 * table.diff_se.iloc[-1]
    assert table.elpd_diff.iloc[-2] < 20
    assert "optimistic" in table.warning["map"]
    assert "Approximate" in table.warning["svi"]
    assert set(table.r_hat_max.dropna().index) == {"nuts", "chees"}


def test_hidden_blocks_rank_fits_that_never_saw_them(noisy):
    clip = hide_blocks(noisy, fraction=0.2)
    fits = {"white": fit(white, clip, "map"), "gtf": fit(GTF(bands=3), clip, "kalman")}
    table = compare(fits)
    assert (table.attrs["score"], table.attrs["points"], table.index[0]) == ("blocks", 25, "gtf")
    hidden = noisy.samples[~clip.mask]
    assert table.elpd["white"] == pytest.approx(norm.logpdf(hidden, 0, fits["white"].estimate["sd"]).sum())

    tampered = replace(clip, samples=np.where(clip.mask, clip.samples, 9.0))
    np.testing.assert_equal(fit(GTF(bands=3), tampered, "kalman").estimate, fits["gtf"].estimate)


def test_hidden_blocks_avoid_gaps_and_each_other(noisy):
    gapped = noisy.with_gaps([(0.05, 0.15)])
    clip = hide_blocks(gapped, length=10, fraction=1 / 3, seed=4)
    assert all(gapped.mask[start:end].all() for start, end in clip.hidden)
    assert np.all(clip.hidden[1:, 0] > clip.hidden[:-1, 1])


def test_fits_of_different_things_are_refused(fitted, noisy):
    def spectral(clip):
        numpyro.sample(
            "y",
            dist.Exponential(numpyro.sample("rate", dist.LogNormal())),
            obs=np.abs(np.fft.rfft(clip.samples)),
        )

    def scaled(clip):
        white(Clip(2 * clip.samples, clip.rate))

    others = {
        "same clip": fit(white, noisy.cut(0, 0.2), "map"),
        "different samples": fit(white, Clip(2 * noisy.samples, noisy.rate), "map"),
        "different gaps": fit(white, hide_blocks(noisy), "map"),
        "different representations": fit(spectral, noisy, "map"),
        "different values": fit(scaled, noisy, "map"),
    }
    for reason, other in others.items():
        with pytest.raises(InputError, match=f"'a' and 'b' cannot be compared.*{reason}"):
            compare({"a": fitted("map"), "b": other})
    with pytest.raises(InputError, match="hide_blocks"):
        compare({"a": fitted("map")}, "blocks")


@pytest.mark.slow
def test_loo_corrects_an_approximation_where_its_weights_allow():
    def mean_model(y):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal()), 1), obs=y)

    y, noise = np.random.default_rng(0).normal(1, 1, 12), np.random.default_rng(1).normal(size=(1, 4000))
    exact, fitted = norm.logpdf(y, (y.sum() - y) / 12, np.sqrt(1 + 1 / 12)).sum(), fit(mean_model, y, "svi")

    def scored(shift, sd):
        draws = y.sum() / 13 + shift + sd * noise
        guide = replace(fitted, _values={"mean": draws}, stats={"log_guide": norm.logpdf(noise) - np.log(sd)})
        return compare({"a": guide}, max_draws=4000), compare({"a": replace(guide, stats={})}, max_draws=4000)

    corrected, plain = scored(0.3, 0.5)
    assert abs(corrected.elpd.item() - exact) < 0.1 < 1 < abs(plain.elpd.item() - exact)
    assert "corrected" in corrected.warning.item()
    hopeless, plain = scored(1.5, 0.1)
    assert hopeless.elpd.item() == plain.elpd.item()
    assert "cannot correct: k-hat" in hopeless.warning.item()


@given(st.integers(0, 1000), st.integers(1, 5))
def test_no_fit_could_improve_the_stack(seed, count):
    scores = (
        np.random.default_rng(seed).normal(size=(count, 30)) * 10.0 ** (seed % 5 - 2)
        - np.arange(count)[:, None] / 5
    )
    weights = stacking_weights(np.vstack([scores, np.full(30, np.nan)]))
    assert (weights[-1], weights.sum()) == (0, pytest.approx(1))
    slopes = np.exp(scores - logsumexp(scores, axis=0, b=weights[:-1, None])).mean(axis=1)
    assert slopes.max() == pytest.approx(1, abs=1e-4)
