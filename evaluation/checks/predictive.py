"""Predictive checks made for audio: does the model make sounds like the recording?"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro import handlers

from ...audio import Clip, InputError, stft
from ...audio.errors import seed_number, whole_number
from ...inference import Posterior
from ...inference.core import averaging
from ...inference.core.compiling import compiled
from ...inference.core.program import Program, Values

AXES = {
    "spectrum": ("Frequency (Hz)", "Power (dB)"),
    "envelope": ("Share of frames that are quieter", "Level of a frame (dB)"),
    "kurtosis": ("Frequency (Hz)", "Sub-band kurtosis (2 if Gaussian)"),
    "whiteness": ("Lag (samples)", "Autocorrelation of the residual"),
}
_SYMPTOMS = {
    "spectrum": "its sounds have another spectrum than the recording",
    "envelope": "its sounds do not rise and fall in loudness as the recording does",
    "kurtosis": "its sounds come in more or fewer bursts than the recording",
    "whiteness": "what it takes for noise is not white",
}
_BANDS, _LAGS = 16, 24
_FAILING_DISTANCE = 3.0
_SDS_IN_RANGE = 3.29  # from the 5th to the 95th percentile of a Gaussian
Curve = Float[np.ndarray, "points"]


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    """`curves` holds, for each statistic, the recording's values and the replicas' median and 90% range.

    `sounds` are the replicas, to listen to.
    """

    curves: dict[str, pd.DataFrame]
    sounds: tuple[Clip, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each statistic.

        `outside` is the share of the curve outside the replicas' range, which should be about a tenth. `gap` is its
        mean distance from their median, in its own units, and `distance` the root mean square in their standard
        deviations. Above 3, the `verdict` is "fails".
        """
        rows = {}
        for name, one in self.curves.items():
            gap, sd = one.recording - one["median"], (one.high - one.low) / _SDS_IN_RANGE
            rows[name] = {
                "outside": 1 - one.recording.between(one.low, one.high).mean(),
                "gap": gap.abs().mean(),
                "distance": np.sqrt(((gap / sd) ** 2).mean()),
            }
        table = pd.DataFrame.from_dict(rows, orient="index")
        return table.assign(verdict=np.where(table.distance > _FAILING_DISTANCE, "fails", "passes"))

    @property
    def ok(self) -> bool:
        return bool((self.table.verdict == "passes").all())

    @property
    def conclusion(self) -> str:
        """The verdict in plain words."""
        symptoms = [_SYMPTOMS[name] for name, verdict in self.table.verdict.items() if verdict == "fails"]
        if not symptoms:
            return "The model passes its predictive checks: its sounds resemble the recording."
        return f"The model fails a predictive check: {'; '.join(symptoms)}."

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.2f}'.format)}\n{self.conclusion}"


def predictive_check(
    source: Posterior | Callable[..., Any],
    clip: Clip | None = None,
    *,
    replicas: int = 40,
    seed: int = 0,
    **inputs: Any,
) -> PredictiveCheck:
    """Compare a recording with replicas from a fit, or from a model's prior.

    The statistics are the spectrum, the spread of loudness over frames, and each band's kurtosis. A fit
    with a signal is also checked for whiteness: the recording less a draw of the signal should be noise.

    If the fit has a signal, the recording less one draw of it should be white. That fails by design where the noise
    is modelled as coloured.

    Args:
        source: A posterior; or for a prior check a model, with the `clip` and any other inputs.

    >>> from audiobayes.audio import example
    >>> from audiobayes.models import GTF
    >>> list(predictive_check(GTF(bands=2), example("speech").cut(0, 0.5), replicas=8).curves)
    ['spectrum', 'envelope', 'kurtosis']
    """
    replicas, seed = whole_number("replicas", replicas, least=2), seed_number(seed)
    if isinstance(source, Posterior):
        program, pool = source.program.verified(), averaging.spread(source.basis, replicas)
    else:
        program, pool = Program.of(source, clip, inputs), [{}]
    if not makes_sound(program):
        raise InputError(
            "This model cannot make sound. It must observe a clip's samples, or its STFT, at one site."
        )

    def replica(values: Values, key: jax.Array) -> jax.Array:
        prior_key, sound_key = jax.random.split(key)
        latent = {
            name: jax.numpy.asarray(value, float if value.dtype.kind == "f" else int)
            for name, value in values.items()
        }
        observed = handlers.trace(handlers.substitute(handlers.seed(program, prior_key), latent)).get_trace()
        distribution = observed[program.names("observed")[0]]["fn"]
        return (
            distribution.sound(sound_key)
            if hasattr(distribution, "sound")
            else distribution.sample(sound_key)
        )

    clip, names = program.data, program.names("latent")
    pool = [{name: draw[name] for name in names if name in draw} for draw in pool]
    with jax.enable_x64(True):
        keys = jax.random.split(jax.random.key(seed), replicas)
        make = compiled(replica, pool[0], keys[0])
        made = [np.asarray(make(pool[index % len(pool)], key)) for index, key in enumerate(keys)]
    sounds = tuple(Clip(one, clip.rate) for one in made)
    real, fakes = _statistics(clip, clip.mask), [_statistics(one, clip.mask) for one in sounds]
    curves = {name: _summarise(real[name], [one[name] for one in fakes]) for name in real}
    if isinstance(source, Posterior) and source.signal is not None:
        residual = _autocorrelation(clip.samples - source.signal.draws(1, seed)[0], clip.mask)
        white = np.random.default_rng(seed).normal(size=(replicas, len(clip)))
        curves["whiteness"] = _summarise(residual, [_autocorrelation(one, clip.mask) for one in white])
    return PredictiveCheck(curves, sounds)


def makes_sound(program: Program) -> bool:
    observed = program.names("observed")
    if not isinstance(program.data, Clip) or len(observed) != 1:
        return False
    site = program.sites[observed[0]]
    return site.shape == program.data.samples.shape or site.dims[-2:] == ("frequency", "frame")


def _statistics(clip: Clip, mask: np.ndarray) -> dict[str, pd.Series]:
    """With the recording's gaps, and over all channels."""
    samples = clip.samples - clip.samples[..., mask].mean(axis=-1, keepdims=True)
    transform = stft(Clip(samples, clip.rate, mask), max(16, 4 * round(0.008 * clip.rate)))
    power = np.abs(transform.values.reshape(-1, *transform.values.shape[-2:])) ** 2 + 1e-30
    power = power[..., 3:-3] if power.shape[-1] > 8 else power  # whole windows only
    edges = np.unique(np.geomspace(2, power.shape[1], _BANDS + 1).astype(int))
    centres, shares = np.sqrt(edges[:-1] * edges[1:]) * transform.frequencies[1], np.linspace(0.05, 0.95, 19)

    def by_band(values: Curve) -> Curve:
        return np.add.reduceat(values, edges[:-1]) / np.diff(edges)

    mean = power.mean(axis=(0, 2))
    return {
        "spectrum": pd.Series(10 * np.log10(by_band(mean)), centres),
        "envelope": pd.Series(10 * np.log10(np.quantile(power.mean(axis=(0, 1)), shares)), shares),
        "kurtosis": pd.Series(by_band(np.mean((power / mean[:, None]) ** 2, axis=(0, 2))), centres),
    }


def _autocorrelation(samples: Float[np.ndarray, "time"], mask: np.ndarray) -> pd.Series:
    centred, lags = (samples - samples[mask].mean()) * mask, np.arange(1, _LAGS + 1)
    return pd.Series([centred[lag:] @ centred[:-lag] / (centred @ centred + 1e-300) for lag in lags], lags)


def _summarise(real: pd.Series, fakes: list[pd.Series]) -> pd.DataFrame:
    low, median, high = np.quantile(fakes, [0.05, 0.5, 0.95], axis=0)
    return pd.DataFrame({"recording": real, "low": low, "median": median, "high": high})
