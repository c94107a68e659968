"""A first look at a recording's noise, round which its prior is centred: when it is there, and its spectrum."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.ndimage import correlate1d, grey_closing, uniform_filter1d
from scipy.optimize import linprog

from ...audio import STFT
from .noise_spectrum import quiet_floor, without_peaks

_LOUD_DB = -12.0  # below the loudest moment
_SHORTEST_BODY_SECONDS = 0.5
_FADED_DB, _SILENT_DB = -2.0, -20.0  # below the lowest that the body's floor could be
_BASS_HZ, _BASS_SLACK_DB = 40.0, 8.0
_CUT_DB = -13.0
_DIGITAL_DB = -70.0
_BANDS = 12
_SAMPLE_WEIGHT = 0.6
_TINY = 1e-30


class Background(NamedTuple):
    """Spectra are variances in each bin, in the recording's own units."""

    presence: Float[np.ndarray, "frames"]  # the share of each window that is neither silence nor fade
    total: Float[np.ndarray, "frequency"]  # the mean power where the noise is present
    high: Float[np.ndarray, "frequency"]  # the power that a tenth of those frames exceed
    floor: Float[np.ndarray, "frequency"]  # all that never goes away, but for narrow peaks
    plain: Float[np.ndarray, "frequency"]  # as much of the floor as no held sound would make
    known: bool = False  # whether the noise is held as it is here, and not inferred

    @property
    def live(self) -> Bool[np.ndarray, "frames"]:
        return self.presence > 0.05


def survey(
    transform: STFT, observed: Bool[np.ndarray, "frames"], given: Float[np.ndarray, "#frequency"] | None
) -> Background:
    """`given` is one number for white noise of known variance, or the spectrum of a noise sample."""
    power, hz = np.abs(transform.values) ** 2, transform.frequencies
    power += 1e-14 * power.mean() + _TINY
    sounding = _sounding(power, hz, transform.rate / transform.hop)
    shares = np.sum(transform.window.reshape(-1, transform.hop) ** 2, axis=1)
    if len(shares) % 2 == 0:
        shares = np.convolve(shares, [0.5, 0.5])
    presence = np.convolve(sounding, shares)[len(shares) // 2 :][: len(sounding)]
    seen = power[:, sounding & observed if (sounding & observed).any() else observed]
    total, high = seen.mean(axis=1), np.quantile(seen, 0.9, axis=1)
    if given is not None and len(given) == 1:
        white = np.full(len(hz), given[0])
        return Background(presence, total, high, white, white, known=True)
    quiet = quiet_floor(seen)
    floor = without_peaks(quiet, hz)
    if given is None:
        return Background(presence, total, high, floor, _plain(floor, hz))
    # A sample is a second measurement of the same spectrum. It cannot show more noise than the recording holds,
    # and if it shows far less, it may be of a fade or a lull.
    sampled = np.minimum(given + _TINY, 1.5 * quiet)
    likely = np.maximum(sampled, 0.3 * floor) ** _SAMPLE_WEIGHT * floor ** (1 - _SAMPLE_WEIGHT)
    return Background(presence, total, high, likely, np.maximum(sampled, _plain(floor, hz)))


def _sounding(
    power: Float[np.ndarray, "frequency frames"], hz: Float[np.ndarray, "frequency"], frame_rate: float
) -> Bool[np.ndarray, "frames"]:
    """Frames that can tell of the noise.

    The body of a recording runs from its first loud moment to its last. A frame that lies far below
    the body's floor in most bands is silence. Towards either end, a smaller drop marks dither or a fade.
    So does the end of a rumble, even under a hiss as loud as the rest of the noise.
    """
    lows = np.append(_BASS_HZ, np.geomspace(400, min(hz[-1], 8000) + 300, _BANDS + 1)[:-1] - 300)
    edges = np.minimum(np.searchsorted(hz, lows), len(hz) - 1)
    bands = 10 * np.log10(correlate1d(np.add.reduceat(power, edges, axis=0), np.ones(3)))
    energy, typical = uniform_filter1d(power[2:].sum(axis=0), 7), np.median(bands, axis=0)
    loud = np.flatnonzero(energy >= 10 ** (_LOUD_DB / 10) * energy.max())
    first, last = int(loud[0]), int(loud[-1])
    spare = max(0, round(_SHORTEST_BODY_SECONDS * frame_rate) - (last - first)) // 2
    body = np.arange(max(0, first - spare), min(len(energy), last + spare + 1))
    body = body[typical[body] > typical[body].max() + _DIGITAL_DB]
    # Noise gives a band's levels a sharp lower edge. If they tail off instead, the floor has not been seen.
    lowest, low = np.quantile(bands[:, body], [0.03, 0.25], axis=1, keepdims=True)
    heights = bands - (lowest - (low - lowest) / 2)
    middle, upper = np.quantile(heights[1:], [0.5, 0.75], axis=0)
    height = np.minimum(upper, np.maximum(heights[0] + _BASS_SLACK_DB, middle - _BASS_SLACK_DB))
    # The click at the edge of a clip with an offset, or one at a splice, does not end a silence.
    held = np.flatnonzero(uniform_filter1d(1.0 * (height > _FADED_DB), 9, mode="constant") > 0.5)
    sounding = middle > _SILENT_DB
    if len(held):
        sounding[: held[0]] = sounding[held[-1] + 1 :] = False
    return sounding


def _plain(
    floor: Float[np.ndarray, "frequency"], hz: Float[np.ndarray, "frequency"]
) -> Float[np.ndarray, "frequency"]:
    """The largest sum of hiss, pink noise, brown noise and rumble that fits under the floor."""
    shapes = np.stack([hz**0, 1 / (1 + hz / 40), 1 / (1 + (hz / 40) ** 2), 1 / (1 + (hz / 40) ** 6)], axis=1)
    ceiling = 1.15 * uniform_filter1d(floor, 3).clip(floor.min())
    # Codecs and filters cut the top of the band, of the noise too.
    ratios = (shapes / ceiling[:, None])[hz <= min(7000, 0.8 * hz[-1])]
    scale = ratios.max(axis=0)
    weights = linprog(-(ratios / scale).sum(axis=0), ratios / scale, np.ones(len(ratios))).x
    return np.minimum(shapes @ (weights / scale), floor) + 1e-3 * floor.min()


def passband(found: Background, expected: Float[np.ndarray, "frequency"]) -> Float[np.ndarray, "frequency"]:
    """One, but for where the recording holds far less than expected: there a filter has cut the sound.

    It falls faster than the mean power, which a click or the noise may hold up, but not below the sound's own.
    """
    mean, high = (grey_closing(power, 9) / (expected + _TINY) for power in (found.total, found.high))
    return np.clip(high, np.minimum(1, mean / 10 ** (_CUT_DB / 10)) ** 3, 1)
