from dataclasses import replace
from itertools import product

import jax
import numpy as np
import numpyro
import pytest
from agreement import disagreement
from audiobayes.audio import Clip, InputError
from audiobayes.evaluation import joint_test
from audiobayes.inference import Posterior, fit
from audiobayes.inference.methods.gibbs import Sweeps
from audiobayes.models import BinauralMixture, SpicMap
from numpyro.distributions.transforms import biject_to
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from numpyro.infer.util import log_density
from scipy.special import logsumexp, softmax

pytestmark = pytest.mark.filterwarnings("ignore:BinauralMixture")

# Three positions that are hard to tell apart, at a rate where a frame has three bins.
_level, _phase = np.random.default_rng(0).normal(size=(2, 3, 3)) * [[[1.0]], [[0.3]]]
MAP = SpicMap(np.array([[0.0, 0], [90, 0], [170, 0]]), _level, _phase, *np.zeros((2, 3, 3)), 32.0)
MODEL = BinauralMixture(2, map=MAP, level_sd_db=3.0, phase_sd=0.7, threshold_db=-100.0)
TINY = {"rate": 64, "length": 32}
CLIP = Clip(
    np.random.default_rng(2).normal(size=(2, 32)) * [[0.4], [0.4]] + np.random.default_rng(3).normal(size=32),
    64,
)


@pytest.mark.slow
@pytest.mark.joint
def test_gibbs_leaves_the_programs_joint_distribution_unchanged():
    table = joint_test(MODEL, **TINY)
    assert table.passed.all(), table
    assert table.moved.min() > 0.2


@pytest.mark.slow
def test_a_planted_fault_is_caught(x64):
    wrong = Sweeps(replace(MODEL, phase_sd=0.7 / 2**0.5), **TINY)
    assert joint_test(MODEL, wrong, **TINY).z.abs().max() > 6


@pytest.mark.slow
def test_gibbs_matches_enumeration_of_the_positions(x64):
    """Given the positions, frequencies are independent, so prior draws sum out the rest of each."""
    prior = Predictive(
        MODEL, num_samples=40_000, return_sites=["weight", "level_variance", "phase_precision"], parallel=True
    )
    draws, scene = jax.jit(lambda key: prior(key, **TINY))(jax.random.key(0)), MODEL.analyse(CLIP)
    assert scene.significant.any(axis=1).sum() == 1
    each = jax.jit(
        jax.vmap(
            lambda values, at: log_density(MODEL, (CLIP,), {}, values | {"position": at})[1]["cues"][
                "fn"
            ].log_prob(scene.cues),
            (0, None),
        )
    )
    pairs = np.array(list(product(range(3), repeat=2)))
    logs = np.array([each(draws, pair) + np.log(scene.position_prior[0, pair]).sum() for pair in pairs])
    exact = softmax(logsumexp(logs, axis=1))
    weights = softmax(logs, axis=1)
    error = exact * np.sqrt(np.sum(weights**2, axis=1))

    position = fit(MODEL, CLIP, "gibbs", chains=2, draws=6000).draws["position"]
    visits = (position[:, :, None] == pairs).all(axis=3).astype(float)
    batches = visits.reshape(40, -1, 9).mean(axis=1)
    assert 0.15 < exact.max() < 0.8
    assert np.all(
        np.abs(batches.mean(axis=0) - exact) < 4 * np.hypot(batches.std(axis=0) / 40**0.5, error) + 1e-4
    )


@pytest.mark.slow
def test_gibbs_agrees_with_nuts_at_known_directions():
    model, found = replace(MODEL, directions=[(0, 0), (90, 0)]), []
    for method in ("gibbs", "nuts"):
        draws = fit(model, CLIP, method, chains=2, draws=1500).draws
        parts = [draws["weight"][:, :, 1], draws["level_variance"][..., 1], draws["phase_precision"][..., 1]]
        found.append(np.log(np.concatenate(parts, axis=2)))
    assert disagreement(*found) < 4


@pytest.mark.parametrize("likelihood", ["robust", "paper"])
def test_em_climbs_the_programs_density(x64, likelihood, tmp_path):
    model = replace(MODEL, likelihood=likelihood)
    posterior = fit(model, CLIP, "em")
    assert np.diff(posterior.objective).min() > -1e-7
    assert posterior.objective[-1] > posterior.objective[0]
    values = {name: value[0, 0] for name, value in posterior.chains.items()}
    density, sites = log_density(model, (CLIP,), {}, values)
    if likelihood == "paper":
        density = sites["cues"]["fn"].log_prob(sites["cues"]["value"])
    else:
        for name in ("weight", "level_variance", "phase_precision"):
            link = biject_to(sites[name]["fn"].support)
            density += np.sum(link.log_abs_det_jacobian(link.inv(values[name]), values[name]))
    assert posterior.objective[-1] == pytest.approx(float(density), rel=1e-6)
    posterior.save(tmp_path / "fit.nc")
    assert Posterior.load(tmp_path / "fit.nc").model == model


def test_summing_the_positions_out_equals_enumeration(x64):
    values = {name: value for name, value in fit(MODEL, CLIP, "em").estimate.items() if name != "position"}
    pairs = np.array(list(product(range(3), repeat=2)))
    logs = jax.jit(jax.vmap(lambda at: log_density(MODEL, (CLIP,), {}, values | {"position": at})[0]))(pairs)

    def summed(values):
        density, sites = log_density(replace(MODEL, sum_out=True), (CLIP,), {}, values)
        return (
            density,
            sites["position_probability"]["value"],
            sites["cues"]["fn"].shares(sites["cues"]["value"]),
        )

    def shares(at):
        site = log_density(MODEL, (CLIP,), {}, values | {"position": at})[1]["cues"]
        return site["fn"].shares(site["value"])

    density, chances, masks = jax.jit(summed)(values)
    assert density == pytest.approx(logsumexp(logs), rel=1e-9)
    np.testing.assert_allclose(chances, np.einsum("c,cjp->jp", softmax(logs), np.eye(3)[pairs]), atol=1e-8)
    np.testing.assert_allclose(
        masks, np.tensordot(softmax(logs), jax.jit(jax.vmap(shares))(pairs), 1), atol=1e-8
    )
    with pytest.raises(InputError, match="over 2000 combinations"):
        BinauralMixture(2, sum_out=True)


@pytest.mark.parametrize(
    "settings", [{"directions": [(0, 0), (90, 0)]}, {"sum_out": True}], ids=["known", "summed out"]
)
@pytest.mark.slow
def test_numpyros_own_nuts_and_svi_run_with_no_help(settings):
    model, key = replace(MODEL, **settings), jax.random.key(0)
    guide = AutoNormal(model)

    @jax.jit
    def run():
        chain = MCMC(NUTS(model), num_warmup=200, num_samples=400, progress_bar=False)
        chain.run(key, CLIP)
        found = SVI(model, guide, numpyro.optim.Adam(0.02), Trace_ELBO()).run(
            key, 1500, CLIP, progress_bar=False
        )
        return chain.get_samples()["level_variance"], guide.median(found.params)["level_variance"]

    draws, median = map(np.log, run())
    assert np.all(np.abs(draws.mean(axis=0) - median) < draws.std(axis=0))
