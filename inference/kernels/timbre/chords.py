"""The posterior of the program `chord`: every discrete site is summed, and the notes' own levels integrated."""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import log_ndtr, logsumexp, softmax

from ....audio import InputError
from ....models import Instruments
from ....models.distributions.bounded import COVER_DB, ERROR_DB
from ....models.features.notes.hearing import Heard
from ....models.timbre import LOUDNESS_DB, SCATTER_CHANCES, SCATTERS, TRAIT_FREEDOM

_BATCH = 64


class Beliefs(NamedTuple):
    """`logs` is each instrument's log posterior if the note sounds, up to a constant, and `prior` if not."""

    logs: Float[np.ndarray, "notes instruments"]
    prior: Float[np.ndarray, "notes instruments"]
    clean: Float[np.ndarray, "notes bands"]

    def marginal(self, sounding: Float[np.ndarray, "notes"]) -> Float[np.ndarray, "notes instruments"]:
        """The posterior of the site `instrument`."""
        return sounding[:, None] * softmax(self.logs, axis=1) + (1 - sounding[:, None]) * self.prior


def beliefs(
    instruments: Instruments,
    heard: Heard,
    mask: Bool[np.ndarray, "notes bands"] | None = None,
    *,
    bounded: bool = True,
    pitch_prior: bool = True,
    corrections: bool = True,
) -> Beliefs:
    """With a `mask`, the site `clean` is held at it. Without `bounded`, an obscured band says nothing."""
    at = heard.pitch.round().astype(int)
    chance = instruments.clean_chance(heard.cues) if mask is None else mask.astype(float)
    levels = heard.levels - heard.levels.max(axis=1, keepdims=True)
    mean, covariance = instruments.moments if corrections else instruments.learned_moments
    prior = softmax(instruments.log_range[:, at].T.astype(float) * pitch_prior, axis=1)
    logs = np.log(prior) + trait_evidence(instruments, heard.traits)
    clean, scatters = np.empty(levels.shape), SCATTERS[:, None, None, None, None]
    # Until one band is known to be clean, the note's loudness is so vague that merging the outcomes would blur it.
    surest = np.eye(levels.shape[1], dtype=bool)[np.argmax(chance * heard.present, axis=1)]
    cases = np.where(surest, np.array([1.0, 0.0])[:, None, None], chance)
    with np.errstate(divide="ignore"):
        log_cases = np.log([chance[surest], 1 - chance[surest]])[:, None, :, None]
    for first in range(0, len(at), _BATCH):
        part = slice(first, first + _BATCH)
        spread = scatters * covariance[at[part]] + LOUDNESS_DB**2
        both = [
            filtered(mean[at[part]], spread, levels[part], heard.present[part], one[part], bounded)
            for one in cases
        ]
        evidence, each = map(np.array, zip(*both, strict=True))
        joint = evidence + log_cases[:, :, part] + np.log(SCATTER_CHANCES)[:, None, None] + logs[part]
        logs[part] = logsumexp(joint, axis=(0, 1))
        clean[part] = np.einsum("csni,csnib->nb", softmax(joint, axis=(0, 1, 3)), each)
    return Beliefs(logs, prior, clean)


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
    z = (traits[:, None, : centre.shape[1]] - centre) / scale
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
