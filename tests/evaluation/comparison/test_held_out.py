"""The scores of the mixtures, of `Deformation` and of `Timbre`, each against a calculation written out in full."""

from dataclasses import replace
from itertools import product

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import small
from audiobayes.audio import HRTF, Clip, InputError, example, resample
from audiobayes.evaluation import compare, hide_blocks
from audiobayes.evaluation.comparison.scores import hidden_blocks, leave_one_out
from audiobayes.inference import fit
from audiobayes.inference.kernels.deformation import scores as deformation
from audiobayes.models import BinauralMixture, Deformation, LocalGaussian, Timbre, interaural_cues
from audiobayes.models.distributions.field import Field
from audiobayes.models.features.log_spectrogram import log_spectrogram
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, multivariate_t, norm, vonmises

FILTERS = np.random.default_rng(0).normal(size=(2, 2, 3))
STEREO = hide_blocks(small.STEREO, length=4, fraction=0.2)
ROOM = LocalGaussian(variances="independent", window_s=0.032, noise_db=-20.0)


@pytest.fixture(scope="module")
def ears():
    head, (her, him) = HRTF.kemar(), (example(name).cut(0.5, 2.5) for name in ("speech", "speech_male"))
    mixture = head.place(Clip(her.samples / her.samples.std(), 16000), 30).samples
    mixture = mixture + head.place(Clip(him.samples / him.samples.std(), 16000), -45).samples
    return hide_blocks(Clip(0.05 * mixture + np.random.default_rng(0).normal(0, 1e-3, mixture.shape), 16000))


def unmoved_by_the_hidden_values(model, clip, method, **options):
    """Fit to other hidden values, then put the true ones back. Returns the honest fit."""
    tampered = replace(clip, samples=np.where(clip.mask, clip.samples, 9.0))
    honest, other = (fit(model, one, method, **options) for one in (clip, tampered))
    scores = [hidden_blocks(one, 50).values for one in (honest, replace(other, data=clip), other)]
    np.testing.assert_array_equal(scores[0], scores[1])
    assert scores[2].sum() < scores[0].sum()
    return honest


def test_a_mixtures_score_is_the_conditional_of_the_dense_gaussian():
    posterior = unmoved_by_the_hidden_values(ROOM, STEREO, "em", filters=FILTERS)
    data, length = ROOM.analyse(*posterior.program.arguments, filters=FILTERS), len(STEREO)
    window, hop = data.layout.transform.window, data.layout.transform.hop
    spectra = np.einsum("jfn,jikf->nfik", posterior.estimate["variance"], data.mixing.covariance)
    spectra = data.layout.level**2 * (spectra + data.noise[:, :, None] * np.eye(2))
    whole = np.concatenate([spectra, spectra[:, -2:0:-1].conj()], axis=1)
    waves = np.exp(2j * np.pi * np.outer(np.arange(2 * hop), np.arange(2 * hop)) / (2 * hop))
    covariance = 0
    for frame, spectrum in enumerate(whole):
        placed = np.eye(length, 2 * hop, hop * (1 - frame)) * window * hop**0.5 @ waves
        covariance += np.einsum("sf,fik,tf->iskt", placed, spectrum, placed.conj()).real / (2 * hop)
    covariance = covariance.reshape(2 * length, -1)
    samples = (STEREO.samples - STEREO.samples[:, STEREO.mask].mean(axis=1, keepdims=True)).ravel()

    def density(mask):
        both = np.tile(mask, 2)
        return multivariate_normal(cov=covariance[np.ix_(both, both)]).logpdf(samples[both])

    times = np.arange(length)
    expected = [
        density(STEREO.mask | (start <= times) & (times < end)) - density(STEREO.mask)
        for start, end in STEREO.hidden
    ]
    white = norm.logpdf(samples, 0, samples[np.tile(STEREO.mask, 2)].std()).reshape(2, -1)
    escapes = np.array([white[:, start:end].sum() for start, end in STEREO.hidden])
    expected = np.log((1 - 1e-9) * np.exp(expected) + 1e-9 * np.exp(escapes))
    np.testing.assert_allclose(hidden_blocks(posterior, 50).values, expected, rtol=1e-7)
    other = fit(replace(ROOM, window_s=0.064), STEREO, "em", filters=FILTERS)
    assert compare({"short": posterior, "long": other}).attrs["points"] == len(expected)


def test_true_gaps_in_a_mixture_are_still_refused():
    with pytest.raises(InputError, match="Inpaint it first"):
        fit(ROOM, small.STEREO.with_gaps([(0.05, 0.06)]), "em", filters=FILTERS)


def test_the_binaural_score_is_the_density_of_unseen_frames_cues(ears):
    model = BinauralMixture(2)
    posterior = unmoved_by_the_hidden_values(model, ears, "em")
    found, scene, cues = (
        posterior.estimate,
        model.analyse(*posterior.program.arguments),
        interaural_cues(ears.revealed()),
    )
    frames = np.round((ears.hidden.mean(axis=1) + 512) / 256 - 1).astype(int)
    assert not scene.significant[:, frames].any()
    level, phase = cues.level[:, frames].T, cues.phase[:, frames].T
    density = found["weight"][:, 2] * norm.pdf(level, 0, 12) / (2 * np.pi)
    for (source, position), sharpness in product(enumerate(found["position"].astype(int)), (1, 1 / 12)):
        density += (
            found["weight"][:, source]
            / 2
            * norm.pdf(level, scene.table[0, position], np.sqrt(found["level_variance"][source] / sharpness))
            * vonmises.pdf(phase, found["phase_precision"][source] * sharpness, scene.table[1, position])
        )
    expected = np.sum(np.log(density) * cues.significant[:, frames].T, axis=1)
    np.testing.assert_allclose(hidden_blocks(posterior, 50).values, expected, rtol=1e-5, atol=1e-3)

    table = compare({"one": fit(BinauralMixture(1), ears, "em"), "two": posterior})
    assert table.elpd_diff["one"] > 2 * table.diff_se["one"]


@given(st.integers(0, 1000), st.booleans())
def test_a_frames_kernels_are_summed_out_exactly(seed, centred):
    generator, field = np.random.default_rng(seed), Field(1, (0.0,), 3, (0.3, 1.0), 0.25, centred)
    errors, variance = generator.normal(size=(5, 1, 3)), generator.uniform(0.5, 2, (5, 1))
    chances, potential = generator.dirichlet(np.ones(3), (4, 1)), field.potentials[1]

    def patch(values, variance):
        """Centring is a shared level with a vague prior."""
        return multivariate_normal(cov=variance * np.eye(len(values)) + 1e7 * centred).logpdf(values)

    terms = []
    for path in product(range(3), repeat=4):
        total = 0
        for at, kernel in enumerate(path):
            prior = chances[at, 0] * (potential[path[at - 1]] if at else 1)
            own = errors[max(0, at - 1) : at + 2, 0, kernel]
            total += (
                np.log(prior[kernel] / prior.sum()) + patch(own, variance[at]) - patch(own[:-1], variance[at])
            )
        terms.append(total)
    found = deformation.summed_out(deformation.bin_log_density(field, errors, variance), chances, potential)
    assert found.item() == pytest.approx(logsumexp(terms), abs=1e-5)


@pytest.mark.slow
def test_deformation_predicts_hidden_frames_better_than_standing_still():
    times = np.arange(4000) / 4000
    glide = sum(np.sin(2 * np.pi * harmonic * (150 * times + 100 * times**2)) for harmonic in range(1, 6))
    clip = hide_blocks(
        Clip(glide + np.random.default_rng(0).normal(0, 0.01, 4000), 4000), length=8, fraction=0.02
    )
    posterior = unmoved_by_the_hidden_values(Deformation(2, initial_states=1), clip, "bp")
    one = fit(Deformation(), clip)
    assert np.isfinite(compare({"two": posterior, "one": one}).elpd).all()
    # With no shift at all, a frame is predicted to be the one before.
    scores, level = hidden_blocks(one, 50), log_spectrogram(clip.revealed()).level
    frames = scores.starts // 64
    errors = (level[:, frames] - level[:, frames - 1])[..., None]
    assert (
        scores.values.sum()
        > deformation.bin_log_density(
            one.model.field, errors, one.estimate["harmonic_variance"][:, None]
        ).sum()
    )

    def white(clip):
        numpyro.sample(
            "y", dist.Normal(0, numpyro.sample("sd", dist.LogNormal())).mask(clip.mask), obs=clip.samples
        )

    with pytest.raises(InputError, match="levels in dB, and the other the waveform"):
        compare({"one": one, "white": fit(white, clip, "map")})


def test_timbre_leaves_each_note_out_exactly():
    table, model = small.TABLE.copy(), Timbre(2)
    table[3, -1] = np.nan
    notes, expected = model.analyse(table), np.zeros(len(table))
    for step, seen in enumerate(notes.observed.T):
        design = np.column_stack([*notes.features.values(), 0.06 * notes.differences[:, :step]])
        shape = 25 * (np.eye(len(table)) + design @ design.T)

        def evidence(rows, shape=shape, step=step):
            return multivariate_t(shape=shape[np.ix_(rows, rows)], df=4).logpdf(notes.differences[rows, step])

        expected += [
            evidence(seen) - evidence(seen & (np.arange(len(table)) != note)) for note in range(len(table))
        ]
    np.testing.assert_allclose(leave_one_out(fit(model, table), 50).values, expected, rtol=1e-9)


@pytest.mark.parametrize("habit", ["no mask", "zeros"])
def test_a_program_that_ignores_the_mask_is_told_and_not_ranked(habit):
    def careless(clip):
        samples = clip.samples * (clip.mask if habit == "zeros" else 1)
        numpyro.sample("y", dist.Normal(0, numpyro.sample("sd", dist.LogNormal())), obs=samples)

    def careful(clip):
        numpyro.sample(
            "y", dist.Normal(0, numpyro.sample("sd", dist.LogNormal())), obs=clip.samples[clip.mask]
        )

    clip = hide_blocks(small.MONO, length=4, fraction=0.2)
    with pytest.warns(UserWarning, match="ignores clip.mask"):
        posterior = fit(careless, clip, "map")
    with pytest.raises(InputError, match=r"cannot be ranked.*ignores clip.mask"):
        compare({"a": posterior})
    assert not fit(careful, clip, "map").warnings


@pytest.mark.parametrize(("rate", "options"), [(48000, {}), (16000, {"length": 2, "fraction": 0.001})])
def test_a_binaural_fit_keeps_some_frames_and_never_those_that_are_scored(ears, rate, options):
    clip = hide_blocks(resample(ears.revealed(), rate), **options)
    cues = interaural_cues(Clip(clip.samples, rate, clip.mask))
    scored = np.abs(cues.transform.times * rate - clip.hidden.mean(axis=1)[:, None]).argmin(axis=1)
    assert cues.significant.any(axis=0).mean() > 0.15
    assert not cues.significant[:, scored].any()


def test_no_block_of_a_mixture_is_hidden_in_digital_silence():
    clip = hide_blocks(Clip(0.01 + np.pad(small.STEREO.samples, ((0, 0), (400, 400))), 500), 4, 0.2)
    assert clip.hidden.min() >= 400
    assert clip.hidden.max() <= 400 + len(small.STEREO)
