from itertools import product

import jax
import numpy as np
import pytest
from audiobayes.inference import Posterior, fit
from audiobayes.inference.kernels.deformation import belief_propagation, holes
from audiobayes.models import Deformation
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro.infer.util import log_density
from scipy.special import logsumexp, softmax

SMALL = Deformation(reach=1, patch=3, stiffness=(0.5, 1.0), weight=1.0)


def total_variation(level):
    """The worst gap between the beliefs and the marginals of the program's density."""
    variance = {"harmonic_variance": np.full(len(level), 4.0)}
    beliefs = fit(SMALL, level, "bp", init=variance).marginals["harmonic_kernel"]
    fields = np.array(list(product(range(5), repeat=beliefs[..., 0].size))).reshape(-1, *beliefs.shape[:2])
    density = jax.jit(
        jax.vmap(lambda field: log_density(SMALL, (level,), {}, variance | {"harmonic_kernel": field})[0])
    )
    exact = np.einsum("n,nftk->ftk", softmax(density(fields)), np.eye(5)[fields])
    assert np.ptp(exact) > 0.1
    return np.abs(exact - beliefs).sum(axis=2).max() / 2


def test_beliefs_are_exact_on_a_chain_and_close_on_a_grid(x64):
    generator = np.random.default_rng(0)
    assert total_variation(generator.normal(0, 3, (5, 2))) < 1e-8
    assert total_variation(generator.normal(0, 3, (3, 3))) < 0.02


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_a_row_and_a_column_equal_enumeration(seed):
    generator = np.random.default_rng(seed)
    logs, potential = generator.normal(0, 3, (4, 3)), generator.gamma(1, size=(3, 3))
    potential, paths = potential + potential.T, np.array(list(product(range(3), repeat=4)))
    joint = logs[range(4), paths].sum(axis=1) + np.log(potential[paths[:, 1:], paths[:, :-1]]).sum(axis=1)
    with jax.enable_x64(True):
        evidence = np.exp(logs)[None]
        messages = belief_propagation.sweep(
            evidence, np.stack([potential] * 2), belief_propagation.Messages.flat(evidence)
        )
        np.testing.assert_allclose(
            belief_propagation.beliefs(evidence, messages)[0],
            np.einsum("n,ntk->tk", softmax(joint), np.eye(3)[paths]),
        )
        assert belief_propagation.log_total(logs[:, None], potential)[0] == pytest.approx(logsumexp(joint))


@given(st.integers(0, 999))
def test_filling_equals_dense_conditioning(seed):
    generator = np.random.default_rng(seed)
    level, observed = generator.normal(0, 5, (8, 6)), generator.uniform(size=(8, 6)) > 0.3
    kernels, precision = generator.dirichlet(np.ones(3), (8, 5)), np.eye(8) + 0.3
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(holes, "_precision", lambda *_: precision)
        mean, sd = holes.fill_holes(level, observed, kernels)

    def errors(x):
        padded = np.pad(x[:, :-1], ((1, 1), (0, 0)), "reflect")
        return (x[:, 1:] - sum(kernels[..., at] * padded[at : at + 8] for at in range(3))).ravel()

    operator, gone = np.array([errors(unit.reshape(8, 6)) for unit in np.eye(48)]).T, ~observed.ravel()
    joint = operator.T @ np.kron(precision, np.eye(5)) @ operator
    covariance = np.linalg.inv(joint[np.ix_(gone, gone)] + 1e-6 * np.eye(gone.sum()))
    pull = 1e-6 * level[observed].mean() - joint[np.ix_(gone, ~gone)] @ level[observed]
    np.testing.assert_allclose(mean[~observed], covariance @ pull, atol=1e-6)
    np.testing.assert_allclose(sd[~observed], np.sqrt(np.diag(covariance)), rtol=1e-6)


@pytest.mark.slow
def test_two_layers_with_templates_have_a_finite_density_and_are_saved_whole(x64, clean, tmp_path):
    model = Deformation(2, initial_states=2)
    posterior = fit(model, clean, "bp")
    values = {name: value[0, 0] for name, value in posterior.chains.items()}
    density = jax.jit(lambda values: log_density(model, (clean,), {}, values)[0])
    assert density(values) > density(values | {"formant_offsets": 0 * values["formant_offsets"]}) > -np.inf
    posterior.save(tmp_path / "fit.nc")
    loaded = Posterior.load(tmp_path / "fit.nc")
    assert loaded.model == model
    for name, beliefs in posterior.marginals.items():
        np.testing.assert_array_equal(loaded.marginals[name], beliefs)


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([Deformation(), Deformation.preset("paper")]))
def test_the_programs_evidence_is_the_kernels(seed, model):
    generator, field = np.random.default_rng(seed), model.field
    level, kernel = generator.normal(0, 5, (9, 4)), generator.integers(len(field.shifts), size=(9, 3))
    with jax.enable_x64(True):
        errors = np.take_along_axis(np.asarray(jax.jit(field.errors)(level)), kernel[..., None], 2)[..., 0]
        expected = field.log_likelihood(errors, np.full((9, 1), 3.0)).sum()
        assert field.evidence(level, kernel, np.full(9, 3.0)) == pytest.approx(float(expected), rel=1e-10)
