"""How well sources, and their MFCCs, were recovered from a mixture.

E. Vincent, R. Gribonval and C. Févotte. "Performance Measurement in Blind Audio Source Separation". IEEE
Transactions on Audio, Speech, and Language Processing 14(4), 1462–1469, 2006. This is BSS Eval.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from fast_bss_eval.numpy.metrics import square_cosine_metrics
from jaxtyping import Float

from ...audio import STFT, InputError
from ...inference import Cepstra, mfcc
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
    return ratios(references, [estimates], interference=False)[0, 0]


def sir(references: Sequence[Any], estimates: Sequence[Any]) -> Float[np.ndarray, "sources"]:
    """The signal-to-interference ratio, as `sdr`. NaN where there is no other source."""
    return ratios(references, [estimates])[1, 0]


def ratios(
    references: Sequence[Any], methods: Sequence[Sequence[Any]], interference: bool = True
) -> Float[np.ndarray, "2 methods sources"]:
    """SDR and SIR for the estimates of several methods, which share the dearest part of the work."""
    if any(len(estimates) != len(references) for estimates in methods):
        raise InputError(
            f"There are {len(references)} references and {len(methods[0])} estimates. Match them."
        )
    pairs = [
        [np.atleast_2d(part) for part in pair(*items)]
        for one in methods
        for items in zip(references, one, strict=True)
    ]
    if len({truth.shape for truth, _ in pairs}) != 1 or pairs[0][0].shape[1] <= _TAPS:
        raise InputError(f"The sources must all have one shape, and more than {_TAPS} samples.")
    # Of each estimate: the energy that its reference explains, that all of them do, and the whole
    target, explained, total = np.zeros((3, len(methods), len(references)))
    stacked = np.array(pairs, float).reshape(*total.shape, 2, *pairs[0][0].shape)
    for truth, guesses in zip(
        stacked[0, :, 0].swapaxes(0, 1), np.moveaxis(stacked[:, :, 1], 2, 0), strict=True
    ):
        heard = np.flatnonzero(truth.any(axis=1))
        for group in [heard] if interference and len(heard) else heard[:, None]:
            guess = guesses[:, group]
            shares = square_cosine_metrics(
                truth[group], guess.reshape(-1, guess.shape[2]), _TAPS, load_diag=1e-10
            )
            own, every = (np.einsum("jmj->mj", one.reshape(len(group), *guess.shape[:2])) for one in shares)
            for sums, share in ((target, own), (explained, every), (total, 1)):
                sums[:, group] += share * np.sum(guess**2, axis=2)
    alone = np.count_nonzero(target, axis=1, keepdims=True) < 2
    with np.errstate(divide="ignore", invalid="ignore"):
        unwanted = np.array([total - target, np.where(alone, np.nan, explained - target)])
        return 10 * np.log10(target / np.maximum(unwanted, 1e-12 * total))


def mfcc_error(
    truths: Sequence[STFT],
    estimates: Sequence[Cepstra],
    seconds: float | None = 1.0,
    which: slice = slice(1, None),
    bands: int = 40,
) -> pd.DataFrame:
    """Adiloğlu and Vincent's `rms` error, `bias` and `deviation` in dB (eqs. 25 to 29), by source and for "all".

    Args:
        truths: For each mixture, the true sources' STFT, in the frames of its estimate.
        seconds: Features are first averaged over this long, or with None not at all. Stretches
            more than 20 dB below a source's loudest are left out.
        which: The coefficients to count. By default, all but the level.
        bands: The mel bands that the estimates were made with.
    """
    errors, weights = [], []
    for truth, estimate in zip(truths, estimates, strict=True):
        frames = min(truth.values.shape[-1], estimate.mean.shape[-1])
        if truth.values.ndim != 3 or not np.allclose(truth.times[:frames], estimate.times[:frames]):
            raise InputError("The true sources' STFT must have the same window and hop as the estimate.")
        size = 1 if seconds is None else min(frames, max(1, round(seconds * truth.rate / truth.hop)))
        error = (
            estimate.mean[..., :frames]
            - mfcc(truth, coefficients=estimate.mean.shape[1], bands=bands).mean[..., :frames]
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
