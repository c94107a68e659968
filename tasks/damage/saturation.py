"""Finding and undoing soft saturation, as of tape or an overdriven amplifier, by the likelihood of an `Overload`."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .ceilings import quantum
from .crests import two_valued
from .overload import Frames, Overload, least_squares_whiteners

# Levels and noises are shares of the highest sample, which noise may carry past the level.
_KNEES = (1.0, 1.5, 2.0, None, 4.0, 8.0)
_LEVELS = np.append(1 - np.geomspace(0.2, 0.01, 6), 1 + np.geomspace(3e-4, 1, 19))
_NOISES = (0.02, 5e-3, 1e-3, 3e-5)
_AGREEING_NATS = 6e-4  # for each sample
_PROBES = (1.01, 1.1, 1.6)  # levels, which show cheaply whether any curve is worth seeking
_REACH = 10.0  # standard deviations, by which the noise may pass the level
_FRAME_SAMPLES, _FRAMES = 512, 24
# A sample's mean gain, and its sum over the frames. Clean sound gains about 0.01.
_LEAST_NATS, _LEAST_IN_ALL = 0.03, 0.6
_MODERATE, _DROP = (0.4, 0.85), 1.9  # shares of the peak, and of a frame's own top
_ROUNDING = 1e-4
# Where the curve is flatter, a sample says only that the sound was beyond that point. Noise brings that point down.
_FLATTEST, _LARGEST_ERROR = 1 / 8, 0.08
_RESAMPLINGS = 32


class Saturation(NamedTuple):
    """The samples before the curve. Where `sides` is 1 or −1, the true one lies beyond the `mean`."""

    mean: Float[np.ndarray, "time"]
    variance: Float[np.ndarray, "time"]
    sides: Int[np.ndarray, "time"]
    hard: bool  # whether the knee is so sharp, for its noise, that it may as well be clipping


def desaturated(samples: Float[np.ndarray, "time"], rate: int) -> Saturation | None:
    """None unless some curve explains the loudest frames clearly better than none."""
    peak = float(np.abs(samples).max()) or 1.0
    telling = _telling_frames(samples / peak, rate)
    if telling is None or (curves := _likely_curves(*telling)) is None:
        return None
    best, grid = curves[0], np.linspace(0, 1, 2001)
    slopes = best.bent(best.straightened(grid))[1]
    top = grid[(slopes >= max(_FLATTEST, best.noise_sd / _LARGEST_ERROR)) & (grid < best.level)][-1]
    within, grid = np.clip(samples / peak, -top, top), grid * top
    mean = best.straightened(within)
    doubt = np.mean([(one.straightened(grid) - best.straightened(grid)) ** 2 for one in curves[1:]], axis=0)
    noise = best.noise_sd**2 + min(quantum(samples) / peak, 1) ** 2 / 12
    variance = peak**2 * (np.interp(np.abs(within), grid, doubt) + noise / best.bent(mean)[1] ** 2)
    moved = np.abs(mean - within) > 1e-3
    sides = np.sign(samples).astype(np.int8) * (np.abs(samples) > top * peak)
    hard = best.knee == _KNEES[-1] or (best.knee == _KNEES[-2] and best.noise_sd >= _NOISES[1])
    return Saturation(np.where(moved, peak * mean, samples), moved * variance, sides, hard)


def _telling_frames(
    samples: Float[np.ndarray, "time"], rate: int
) -> tuple[Frames, Bool[np.ndarray, "frames"]] | None:
    """The loudest frames and some less loud ones, with a mask of the latter. The highest sample is 1."""
    frames = samples[: len(samples) // _FRAME_SAMPLES * _FRAME_SAMPLES].reshape(-1, _FRAME_SAMPLES)
    tops = np.abs(frames).max(axis=1)
    # The flat top or the drop of a synthesiser's wave is meant. Such a wave is never both loud and less loud.
    square = two_valued(samples, rate)[: frames.size : _FRAME_SAMPLES]
    usable = (tops > _MODERATE[0]) & ~square & (np.abs(np.diff(frames)).max(axis=1) < _DROP * tops)
    frames, tops = frames[usable], tops[usable]
    moderate = np.flatnonzero(tops < _MODERATE[1])
    if len(moderate) < max(2, 0.05 * len(frames)):
        return None
    moderate = moderate[np.argsort(-tops[moderate])[: _FRAMES // 2]]
    chosen = np.union1d(np.argsort(-tops)[:_FRAMES], moderate)
    frames = frames[chosen]
    if np.median(least_squares_whiteners(frames)[:, -1] * frames.std(axis=1)) > 1 / _ROUNDING:
        return None  # a ramp or a tone is predicted to within rounding whatever the curve
    return frames, np.isin(chosen, moderate)


def _likely_curves(frames: Frames, moderate: Bool[np.ndarray, "frames"]) -> list[Overload] | None:
    """The likeliest, and then draws that show the doubt about it.

    A codec's error hides under the spectrum's peaks, and so looks like sound. In too little noise the likeliest curve
    is then too mild. So the noise is lowered only while that helps, and its curve also holds in the loudest noise.
    """
    log_likelihood = cache(lambda curve: curve.log_likelihood(frames))

    def gains(curve: Overload) -> Float[np.ndarray, "frames"]:
        return log_likelihood(curve) - log_likelihood(Overload(None, 1e3, curve.noise_sd))

    def likeliest(curves: list[Overload]) -> Overload:
        return max(curves, key=lambda curve: gains(curve).sum())

    def rivals(noise_sd: float) -> list[Overload]:
        levels = _LEVELS[_LEVELS + _REACH * noise_sd > 1]
        return [Overload(knee, level, noise_sd) for knee, level in product(_KNEES, levels)]

    def resampled(curves: list[Overload]) -> list[Overload]:
        """The samples of a frame err together. The true curve may be of no shape here, so the best two both count."""
        weights = np.random.default_rng(0).dirichlet(np.ones(len(frames)), _RESAMPLINGS)
        scores = (weights @ np.array([gains(one) for one in curves]).T).reshape(_RESAMPLINGS, len(_KNEES), -1)
        knees = np.argsort(-scores.max(axis=2), axis=1)[:, :2]
        picks = knees * scores.shape[2] + np.take_along_axis(scores.argmax(axis=2), knees, axis=1)
        return [curves[one] for one in picks.ravel()]

    # Whether there is a curve is judged in faint noise, since a loud one could pass for the edges of a sawtooth.
    probe = likeliest([Overload(None, *one) for one in product(_PROBES, _NOISES[2:])])
    if gains(probe).mean() < _LEAST_NATS / 3:
        return None
    gain = gains(likeliest(rivals(probe.noise_sd)))
    if gain.mean() < _LEAST_NATS or gain.sum() < _LEAST_IN_ALL:
        return None
    best = coarse = likeliest(rivals(_NOISES[0]))
    for noise_sd in _NOISES[1:]:
        finer = likeliest(rivals(noise_sd))
        shortfall = gains(coarse).mean() - gains(finer._replace(noise_sd=_NOISES[0])).mean()
        if shortfall > _AGREEING_NATS or gains(finer).mean() < gains(best).mean() - _AGREEING_NATS:
            break
        best = finer
    if np.median(gains(best)[moderate]) < -_LEAST_NATS / 3:
        return None
    return [best, *resampled(rivals(best.noise_sd)), *resampled(rivals(_NOISES[0]))]
