"""Chains start apart, and `diagnose` says what they agree on and names only the causes that apply."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small
from audiobayes.audio import HRTF, Clip, InputError, example
from audiobayes.evaluation import compare, diagnose, stack_chains
from audiobayes.inference import Posterior, fit
from audiobayes.inference.methods.gibbs import Sweeps
from audiobayes.models import ZOO, BinauralMixture
from numpyro.infer.mcmc import MCMCKernel

pytestmark = pytest.mark.filterwarnings("ignore:.* by (nuts|gibbs|Still)")


@pytest.mark.parametrize("name", [name for name, kind in ZOO.items() if "gibbs" in kind.methods])
def test_gibbs_chains_start_apart_in_every_site(x64, name):
    sweeps = Sweeps(*small.case(name))
    one, other = (sweeps.first(jax.random.key(seed), {}) for seed in range(2))
    assert all(np.mean(one[site] != other[site]) > 0.9 for site in one)


@pytest.mark.slow
def test_the_binaural_sampler_finds_both_talkers_from_wrong_directions():
    head, (her, him) = HRTF.kemar(), (example(name).cut(0.5, 1.0) for name in ("speech", "speech_male"))
    mixture = sum(
        head.place(Clip(voice.samples / voice.samples.std() / 20, 16000), *place).samples
        for voice, place in ((her, (30, 20)), (him, (-45, 0)))
    )
    clip = Clip(mixture + np.random.default_rng(0).normal(0, 1e-3, mixture.shape), 16000)
    posterior = fit(BinauralMixture(2), clip, "gibbs", init={"position": [5, 600]}, warmup=60, draws=20)
    found = head.directions[posterior.draws["position"]].reshape(-1, 2, 2)
    assert np.all(found == found[0]), "every chain has the talkers in one order"
    np.testing.assert_allclose(sorted(found[0].tolist()), [[-45, 0], [30, 20]], atol=1)
    assert not any("never moved" in text for text in posterior.warnings)
    diagnosis = diagnose(posterior)
    assert set(diagnosis.identified.index) == {"log_likelihood", "total_variance", "sources"}
    assert "position never moves in 2 of its 2" in " ".join(diagnosis.notes)


def test_a_discrete_site_that_never_moves_is_reported():
    def coin():
        numpyro.sample("x", dist.Normal(numpyro.sample("side", dist.Bernoulli(0.5))))

    class State(NamedTuple):
        z: dict
        key: jax.Array

    class Still(MCMCKernel):
        sample_field = "z"

        def init(self, key, *_):
            return State({"side": jnp.zeros((), int), "x": jnp.zeros(())}, key)

        def sample(self, state, *_):
            key, now = jax.random.split(state.key)
            return State(state.z | {"x": jax.random.normal(now)}, key)

    diagnosis = diagnose(fit(coin, method=Still()))
    assert diagnosis.sites.checked["side"] == 0
    assert len(diagnosis.problems) == 1
    assert "side never moved" in diagnosis.problems[0]


@pytest.mark.slow
def test_real_modes_are_named_and_weighed_by_stacking(tmp_path):
    def centre(y):
        numpyro.sample("y", dist.StudentT(4, numpyro.sample("centre", dist.Normal(0, 3)), 0.1), obs=y)

    y = np.repeat([-1.5, 1.5], [24, 16]) + np.random.default_rng(0).normal(0, 0.1, 40)
    posterior = fit(centre, y, chains=8, draws=100, warmup=100)
    diagnosis, left = diagnose(posterior), posterior.draws["centre"].mean(axis=1) < 0
    assert "different modes" in diagnosis.problems[0]
    assert "labels" not in diagnosis.problems[0]
    assert diagnosis.chain_weights[left].sum() == pytest.approx(0.6, abs=0.01)
    stack_chains(posterior).save(tmp_path / "stacked.nc")
    stacked = Posterior.load(tmp_path / "stacked.nc", model=centre)
    assert np.mean(stacked.draws["centre"] < 0) == pytest.approx(0.6, abs=0.02)
    assert stacked.r_hat_max is None
    assert "stacked" in diagnose(stacked).notes[0]
    assert "Approximate" in compare({"a": stacked}).warning.item()
    with pytest.raises(InputError, match="several Markov chains"):
        stack_chains(stacked)


def test_the_identified_log_likelihood_and_signal_are_the_posteriors_own(fitted, noisy, x64):
    posterior = fitted("nuts")
    found, draw = posterior.identified, {name: value[1, 7] for name, value in posterior.draws.items()}
    site = posterior.program.trace(draw)["y"]
    assert found["log_likelihood"][1, 7] == pytest.approx(float(site["fn"].log_prob(site["value"])))
    places = ((np.arange(32) + 0.5) * len(noisy) / 32).astype(int)
    scores = (found["signal"] + noisy.samples.mean() - posterior.signal.mean[places]) / posterior.signal.sd[
        places
    ]
    assert abs(scores.mean(axis=(0, 1))).max() < 4 / 400**0.5 + 0.05
    assert scores.std() == pytest.approx(1, abs=0.05)


def test_closed_form_draws_are_not_called_chains():
    posterior = fit(*small.case("timbre"), draws=20)
    assert diagnose(posterior).ok
    assert "chain" not in (repr(posterior) + " ".join(diagnose(posterior).notes)).lower()
