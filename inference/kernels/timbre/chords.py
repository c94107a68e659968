"""The posterior of the program `Chord`: every discrete site is summed, and the notes' own levels integrated."""

from itertools import permutations
from typing import Any, NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Bool, Float
from scipy.special import log_ndtr, logsumexp, softmax

from ....audio import InputError
from ....models import Chord, Instruments
from ....models.distributions.bounded import COVER_DB, ERROR_DB, Bounded
from ....models.features.notes.hearing import Heard
from ....models.steps.chord import LOUDNESS_DB, SCATTERS, TRAIT_FREEDOM, own_levels, typical_traits
from ...core.program import Program, Values
from ...core.reading import Reading, read

_BATCH = 64


class ChordPrior(NamedTuple):
    """The chances of each discrete site."""

    sounding: Float[np.ndarray, "notes"]
    instrument: Float[np.ndarray, "notes instruments"]
    stray: Float[np.ndarray, "notes instruments"]
    scatter: Float[np.ndarray, "notes scatters"]
    clean: Float[np.ndarray, "notes bands"]


class ChordPosterior(NamedTuple):
    """`if_sounding` is each instrument's posterior if the note sounds, and `prior` if it does not."""

    sounding: Float[np.ndarray, "notes"]
    if_sounding: Float[np.ndarray, "notes instruments"]
    prior: Float[np.ndarray, "notes instruments"]
    clean: Float[np.ndarray, "notes bands"]

    @property
    def instrument(self) -> Float[np.ndarray, "notes instruments"]:
        return self.sounding[:, None] * self.if_sounding + (1 - self.sounding[:, None]) * self.prior


@read.register
def _(model: Chord, reading: Reading) -> ChordPrior:
    heard: Heard = reading.program.data
    (notes, bands), count = heard.levels.shape, len(model.known.names)
    traits = model.known.measured(heard.traits)

    def chances(name: str, family: type, shape: tuple[int, ...], *choices: int) -> np.ndarray:
        (found,) = reading.prior(name, family, shape, probs=np.full((*shape, *choices), 0.5))
        if np.shape(found)[len(np.shape(found)) - len(choices) :] != choices:
            reading.refuse(name, f"must have {choices[0]} choices")
            return found
        return np.broadcast_to(found, (*shape, *choices))

    def source(values: Values) -> Any:
        return np.where(values["sounding"], values["instrument"], values["stray"])

    prior = ChordPrior(
        chances("sounding", dist.BernoulliProbs, (notes,)),
        chances("instrument", dist.CategoricalProbs, (notes,), count),
        chances("stray", dist.CategoricalProbs, (notes,), count),
        chances("scatter", dist.CategoricalProbs, (notes,), len(SCATTERS)),
        chances("clean", dist.BernoulliProbs, (notes, bands)),
    )
    mean, covariance = model.moments(heard)
    reading.latent(
        "own_db", lambda at: own_levels(mean, covariance, source(at), at["scatter"]), (notes, bands)
    )
    reading.observed(
        "levels",
        lambda at: Bounded(at["own_db"], at["clean"], heard.present, model.bounded),
        heard.relative_levels,
    )
    reading.observed(
        "traits",
        lambda at: typical_traits(model.known, source(at), np.isfinite(traits)),
        np.nan_to_num(traits),
    )
    return prior


def chord_posterior(
    model: Chord, heard: Heard, mask: Bool[np.ndarray, "notes bands"] | None = None
) -> ChordPosterior:
    """With a `mask`, the site `clean` is held at it."""
    if not len(heard.pitch):
        nothing = np.empty((0, len(model.known.names)))
        return ChordPosterior(heard.sounding, nothing, nothing, heard.levels)
    with jax.enable_x64(True):
        program = Program(model, heard, {} if mask is None else {"mask": mask})
        prior: ChordPrior = Reading(program).required(
            "Undo that edit. No other method can sum over the masks."
        )
    likelihood, clean = (
        np.empty(prior.instrument.shape),
        np.empty((*prior.instrument.shape, heard.levels.shape[1])),
    )
    for first in range(0, len(heard.pitch), _BATCH):
        part = np.arange(first, min(first + _BATCH, len(heard.pitch)))
        likelihood[part], clean[part] = _by_source(
            model, heard.take(part), prior.clean[part], prior.scatter[part]
        )
    likelihood = softmax(likelihood + trait_evidence(model.known, heard.traits), axis=1) + 1e-300
    own, stray = prior.instrument * likelihood, prior.stray * likelihood
    source = prior.sounding[:, None] * own + (1 - prior.sounding[:, None]) * stray
    total = source.sum(axis=1)
    return ChordPosterior(
        prior.sounding * own.sum(axis=1) / total,
        own / own.sum(axis=1, keepdims=True),
        prior.instrument,
        np.einsum("ni,nib->nb", source / total[:, None], clean),
    )


def _by_source(
    model: Chord,
    heard: Heard,
    chance: Float[np.ndarray, "notes bands"],
    scatter: Float[np.ndarray, "notes scatters"],
) -> tuple[Float[np.ndarray, "notes instruments"], Float[np.ndarray, "notes instruments bands"]]:
    """Under each source: the log density of the levels, and each band's chance of being clean."""
    mean, covariance = model.moments(heard)
    spread = SCATTERS[:, None, None, None, None] * covariance + LOUDNESS_DB**2
    # Until one band is known to be clean, the note's loudness is so vague that merging the outcomes would blur it.
    surest = np.eye(chance.shape[1], dtype=bool)[np.argmax(chance * heard.present, axis=1)]
    both = [
        filtered(
            mean, spread, heard.relative_levels, heard.present, np.where(surest, case, chance), model.bounded
        )
        for case in (1.0, 0.0)
    ]
    evidence, clean = map(np.array, zip(*both, strict=True))
    with np.errstate(divide="ignore"):
        joint = (
            evidence
            + np.log([chance[surest], 1 - chance[surest]])[:, None, :, None]
            + np.log(scatter.T[..., None])
        )
    return logsumexp(joint, axis=(0, 1)), np.einsum("csni,csnib->nib", softmax(joint, axis=(0, 1)), clean)


def filtered(
    mean: Float[np.ndarray, "notes instruments bands"],
    covariance: Float[np.ndarray, "scatters notes instruments bands bands"],
    levels: Float[np.ndarray, "notes bands"],
    present: Bool[np.ndarray, "notes bands"],
    chance: Float[np.ndarray, "notes bands"],
    bounded: bool = True,
) -> tuple[
    Float[np.ndarray, "scatters notes instruments"], Float[np.ndarray, "scatters notes instruments bands"]
]:
    """The log density of the levels over all masks, and each band's chance of being clean.

    This is assumed-density filtering. Bands are taken from the surest to the least sure. Each is either clean
    or a bound, and the two outcomes are merged into one Gaussian with their joint mean and covariance.
    It is exact if at most one band may be obscured.
    """
    order = np.argsort(-chance * present, axis=1, kind="stable")
    levels, present, chance = (
        np.take_along_axis(one, order, 1)[:, None] for one in (levels, present, chance)
    )
    error = levels - np.take_along_axis(mean, order[:, None], 2) + np.zeros(covariance.shape[:-1])
    covariance = np.take_along_axis(covariance, order[None, :, None, :, None], 3)
    covariance = np.take_along_axis(covariance, order[None, :, None, None], 4)
    with np.errstate(divide="ignore"):
        log_clean, log_covered = np.log(chance), np.log1p(-chance) - np.log(COVER_DB)
    total, clean = np.zeros(error.shape[:-1]), np.zeros(error.shape)
    for band in range(present.sum(axis=2).max()):
        sd, seen = np.sqrt(covariance[..., 0, 0]), present[..., band]
        z, blur = error[..., 0] / sd, 1 + (ERROR_DB / sd) ** 2
        below = log_ndtr(z) * bounded
        as_clean = log_clean[..., band] - z**2 / blur / 2 - np.log(2 * np.pi * blur * sd**2) / 2
        either = np.logaddexp(as_clean, log_covered[..., band] + below)
        clean[..., band] = weight = np.exp(as_clean - either)
        # The mean and the mean square of the band's own level, in units of its prior, under each outcome.
        hazard = np.exp(-(z**2) / 2 - below) / np.sqrt(2 * np.pi) * bounded
        first = weight * z / blur - (1 - weight) * hazard
        second = weight * (1 - 1 / blur + (z / blur) ** 2) + (1 - weight) * (1 - z * hazard)
        gain = covariance[..., 1:, 0] * (seen / sd)[..., None]
        error = error[..., 1:] - gain * first[..., None]
        change = gain * (second - first**2 - 1)[..., None]
        covariance = covariance[..., 1:, 1:] + change[..., None] * gain[..., None, :]
        total += seen * either
    return total, np.take_along_axis(clean, np.argsort(order, axis=1)[None, :, None], 3)


def trait_evidence(
    instruments: Instruments, traits: Float[np.ndarray, "notes traits"]
) -> Float[np.ndarray, "notes instruments"]:
    """The log density of the traits that are known, up to a constant for each note."""
    centre, scale = instruments.traits
    z = (instruments.measured(traits)[:, None] - centre) / scale
    return -np.nansum((TRAIT_FREEDOM + 1) / 2 * np.log1p(z**2 / TRAIT_FREEDOM) + np.log(scale), axis=2)


def presence(
    probabilities: Float[np.ndarray, "*lead notes instruments"],
) -> Float[np.ndarray, "*lead instruments"]:
    """The chance that at least one note is each instrument's (eq. 2)."""
    return 1 - np.prod(1 - probabilities, axis=-2)


def one_each(logs: Float[np.ndarray, "notes instruments"]) -> Float[np.ndarray, "notes instruments"]:
    """Each note's probabilities, given that no instrument plays two."""
    notes, count = logs.shape
    if notes > count or count**notes > 5_000_000:
        raise InputError(f"{notes} notes cannot each be given another of {count} instruments. Allow repeats.")
    choices = np.array(list(permutations(range(count), notes)))
    weights = softmax(logs[np.arange(notes), choices].sum(axis=1))
    return np.array([np.bincount(column, weights, count) for column in choices.T])
