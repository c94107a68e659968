"""How well sources, and their MFCCs, were recovered from a mixture."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from fast_bss_eval.numpy.metrics import square_cosine_metrics
from jaxtyping import Float

from ..audio import STFT, InputError
from ..inference import Cepstra, mfcc
from .metrics import pair

_TAPS = 512


def sdr(references: Sequence[Any], estimates: Sequence[Any]) -> Float[np.ndarray, "sources"]:
    """BSS Eval's signal-to-distortion ratio in dB for each source, in order. A filter of 512 taps is forgiven.

    Sources of several channels are scored channel by channel, and the energies pooled. A silent
    reference or estimate gives NaN.

    >>> sources = np.random.default_rng(0).normal(size=(2, 50_000))
    >>> sdr(sources, sources + 0.1 * sources[::-1]).round()
    array([20., 20.])
    """
    target, _, total = _energies(references, estimates, interference=False)
    return _ratio(target, total - target, total)


def sir(references: Sequence[Any], estimates: Sequence[Any]) -> Float[np.ndarray, "sources"]:
    """The signal-to-interference ratio, as `sdr`. NaN where there is no other source."""
    target, explained, total = _energies(references, estimates, interference=True)
    return (
        _ratio(target, explained - target, total)
        if np.count_nonzero(target) > 1
        else np.full(len(target), np.nan)
    )


def _energies(
    references: Sequence[Any], estimates: Sequence[Any], interference: bool
) -> Float[np.ndarray, "3 sources"]:
    """Of each estimate: the part that its reference explains, the part that all do, and the whole."""
    if len(references) != len(estimates):
        raise InputError(
            f"There are {len(references)} references and {len(estimates)} estimates. Match them."
        )
    pairs = [
        [np.atleast_2d(part) for part in pair(*items)] for items in zip(references, estimates, strict=True)
    ]
    if len({truth.shape for truth, _ in pairs}) != 1 or pairs[0][0].shape[1] <= _TAPS:
        raise InputError(f"The sources must all have one shape, and more than {_TAPS} samples.")
    found = np.zeros((3, len(pairs)))
    for truth, guess in np.array(pairs, float).transpose(2, 1, 0, 3):
        heard = np.flatnonzero(truth.any(axis=1))
        for group in [heard] if interference and len(heard) else heard[:, None]:
            own, every = square_cosine_metrics(truth[group], guess[group], _TAPS, load_diag=1e-10)
            found[:, group] += np.sum(guess[group] ** 2, axis=1) * [
                np.diag(own),
                np.diag(every),
                np.ones(len(group)),
            ]
    return found


def _ratio(wanted: np.ndarray, unwanted: np.ndarray, total: np.ndarray) -> Float[np.ndarray, "sources"]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 10 * np.log10(wanted / np.maximum(unwanted, 1e-12 * total))


def mfcc_error(
    truths: Sequence[STFT],
    estimates: Sequence[Cepstra],
    seconds: float | None = 1.0,
    which: slice = slice(1, None),
) -> pd.DataFrame:
    """Adiloğlu and Vincent's `rms` error, `bias` and `deviation` in dB (eqs. 25 to 29), by source and for "all".

    Args:
        truths: For each mixture, the true sources' STFT, in the frames of its estimate.
        seconds: Features are first averaged over this long, or with None not at all. Stretches
            more than 20 dB below a source's loudest are left out.
        which: The coefficients to count. By default, all but the level.
    """
    errors, weights = [], []
    for truth, estimate in zip(truths, estimates, strict=True):
        frames = min(truth.values.shape[-1], estimate.mean.shape[-1])
        if truth.values.ndim != 3 or not np.allclose(truth.times[:frames], estimate.times[:frames]):
            raise InputError("The true sources' STFT must have the same window and hop as the estimate.")
        size = 1 if seconds is None else min(frames, max(1, round(seconds * truth.rate / truth.hop)))
        error = (
            estimate.mean[..., :frames] - mfcc(truth, coefficients=estimate.mean.shape[1]).mean[..., :frames]
        )
        energy = _averaged(np.mean(abs(truth.values[..., :frames]) ** 2, axis=1), size)
        errors.append(_averaged(error[:, which], size))
        weights.append((energy > 0) & (energy >= 0.01 * energy.max(axis=1, keepdims=True)))
    rows = {}
    for index, (error, kept) in enumerate(
        zip(np.concatenate(errors, 2), np.concatenate(weights, 1), strict=True), 1
    ):
        if kept.any():
            bias, variance = np.mean(error[:, kept].mean(axis=1) ** 2), error[:, kept].var(axis=1).mean()
            rows[f"source {index}"] = {
                "rms": bias + variance,
                "bias": bias,
                "deviation": variance,
                "count": kept.sum(),
            }
    table = pd.DataFrame(rows).T
    counts = table.pop("count")
    table.loc["all"] = counts @ table / counts.sum()
    return table**0.5


def _averaged(values: Float[np.ndarray, "*lead frames"], size: int) -> Float[np.ndarray, "*lead stretches"]:
    return values[..., : values.shape[-1] // size * size].reshape(*values.shape[:-1], -1, size).mean(axis=-1)
