"""Given their priors the bins are independent, so Bayes' rule is a sum over each one's few states."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d
from scipy.special import softmax

from ....models import LearnedSpeech, Spectrogram
from ....models.features.frames import FLOOR, Frames
from ....models.features.recording import Analysed
from ....models.features.surroundings import FRAMES
from ....models.steps.learned_speech import Context
from ...core.hooks import ascend
from ...core.program import Program, Values
from ...core.reading import Reading, read
from ...core.result import Options, Result
from ...progress import bar
from ..nmf.wiener import Blend, Grid, Wiener

_DRAWS = 8  # in each chain; a draw is as large as the spectrogram
_PARTIALS, _ENVELOPE_BINS, _HELD_FRAMES = slice(4, 150), 11, 8  # 80 to 3100 Hz, and 128 ms
# That correlation in speech with so many voiced frames. In singing it is 0.3 to 0.8.
_HELD_MEAN, _HELD_SD, _USUAL_VOICED = 0.11, 0.06, 100
_IN_NOISE, _IN_QUIET, _FAINT = 0.3, 2.0, 0.01  # its weights, and a faint noise's share of the power


class Verdicts(NamedTuple):
    """The log odds that the foreground is speech, for overlapping windows with these centres."""

    seconds: Float[np.ndarray, "windows"]
    log_odds: Float[np.ndarray, "windows"]


@read.register
def _(model: LearnedSpeech, reading: Reading) -> Context:
    context = model.analyse(*reading.program.arguments, **reading.program.inputs)
    frames = context.frames
    (probability,) = reading.prior(
        "state", dist.CategoricalProbs, frames.power.shape, probs=context.probability
    )

    def likelihood(values: Values) -> Spectrogram:
        state = values["state"][..., None]
        speech, noise = (
            np.take_along_axis(one, state, -1)[..., 0] for one in (context.speech, context.noise)
        )
        return Spectrogram(speech, noise, frames)  # type: ignore[arg-type]

    reading.observed("power", likelihood, frames.power)
    return context._replace(probability=probability)


def _posterior(context: Context) -> Float[np.ndarray, "frequency frames states"]:
    total = context.speech + context.noise + FLOOR
    evidence = -np.log(total) - context.frames.power[..., None] / total
    return softmax(np.log(context.probability + 1e-30) + evidence * context.frames.observed[:, None], axis=-1)


@ascend.register
def _(
    model: LearnedSpeech, reading: Reading, method: str, init: Values, key: Array, options: Options
) -> Result:
    """Independent draws, laid out as chains."""
    edges = np.cumsum(_posterior(reading.problem), axis=-1)[..., :-1]
    generator = np.random.default_rng(jax.random.key_data(key).tolist())
    uniform = generator.random((options.chains, options.draws or _DRAWS, *edges.shape[:-1], 1), np.float32)
    return Result("mcmc", {"state": np.sum(uniform > edges, axis=-1, dtype=np.int8)})


def speech_posterior(
    model: LearnedSpeech, clip: Analysed, inputs: Values, progress: bool | None
) -> tuple[Wiener, Verdicts]:
    """The Wiener filter's posterior, averaged over windows that overlap by half. The clip brings its `Frames`."""
    frames: Frames = clip.features
    live = np.flatnonzero(frames.observed)
    spare = max(0, len(live) - FRAMES)
    starts = np.linspace(0, spare, 1 + -(-spare // (FRAMES // 2))).round().astype(int)
    parts = [live[start : start + FRAMES] for start in starts]
    gains, variances, odds = Blend(frames.power.shape), Blend(frames.power.shape), []
    with bar("denoising", len(parts), progress) as advance:
        for part in parts:
            context = model.analyse(Analysed.of(clip, frames.cut(np.resize(part, FRAMES), FRAMES)), **inputs)
            reading = Reading(Program(model, Analysed.of(clip, context), inputs))
            context = reading.required("Only the prior of the states can be changed.")
            chances, gain = _posterior(context), context.speech / (context.speech + context.noise + FLOOR)
            mean = np.sum(chances * gain, axis=-1)
            spread = gain * context.noise + (gain - mean[..., None]) ** 2 * context.frames.power[..., None]
            gains.add(part, mean)
            variances.add(part, np.sum(chances * spread, axis=-1))
            own = slice(len(part))
            odds.append(context.speech_log_odds + _held_nats(context.frames.power[:, own], mean[:, own]))
            advance(1)
    gain, variance = np.where(frames.observed, gains.mean, 1.0), variances.mean
    sampler = partial(_moments, gain, variance)
    centres = frames.transform.times[[part[len(part) // 2] for part in parts]]
    return Wiener(frames, gain, variance, np.zeros(()), sampler), Verdicts(centres, np.array(odds))


def _held_nats(noisy: Grid, gain: Grid) -> float:
    """The evidence against speech of partials that hold their pitch. The network was trained on no real singing.

    It comes from the correlation of the spectrum's fine structure with itself a little later. Some talkers are as
    steady as a singer. So it counts mostly in faint noise, since in more this model serves a singer as well as any.
    """
    if not (power := (gain**2 * noisy)[_PARTIALS]).size:  # the rate is too low for any
        return 0.0
    removed = 1 - np.sum(gain * noisy) / noisy.sum()
    levels = np.log(power + 1e-3 * power.mean() + 1e-30)
    fine = levels - uniform_filter1d(levels, _ENVELOPE_BINS, axis=0)
    energy = np.sum(fine**2, axis=0) + 1e-30
    held = np.sum(fine[:, _HELD_FRAMES:] * fine[:, :-_HELD_FRAMES]) / energy.sum()
    voiced = energy.sum() ** 2 / (energy @ energy)  # frames; a single word may well be held
    nats = np.clip((held - _HELD_MEAN) / _HELD_SD, 0, 7) ** 2 / 2 * voiced / _USUAL_VOICED
    return -nats * (_IN_NOISE + _IN_QUIET / (1 + removed / _FAINT))


def _moments(gain: Grid, variance: Grid, count: int, _: np.random.Generator) -> Iterator[tuple[Grid, Grid]]:
    """A sample sums hundreds of independent bins, so Gaussian bins with the same moments give the same sound."""
    return ((gain, variance) for _ in range(count))
