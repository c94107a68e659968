"""A narrow line, such as mains hum."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro import deterministic, plate, sample

from ...audio import InputError
from ..features.demodulation import WINDOW_SECONDS, Demodulated, demodulate, tuned
from ..features.recording import measure, mono_clip
from ..parts.base import MonoModel
from ..parts.priors import over
from ..parts.settings import NonNegative, Positive

SHORTEST_SECONDS = 3 * WINDOW_SECONDS


@dataclass(frozen=True, repr=False)
class Hum(MonoModel):
    """A sinusoid that never stops, and whose amplitude and phase drift slowly. `denoise` fits one to each line.

    Args:
        frequency_hz: Within 2.5 Hz of the line's frequency.
        time_constant_s: How slowly it drifts.
        drift: The share of its power that does. With zero it is steady.

    >>> from audiobayes.audio import Clip
    >>> from audiobayes.inference import fit
    >>> tone = np.sin(np.pi / 10 * np.arange(2000)) + np.random.default_rng(0).normal(0, 0.1, 2000)
    >>> print(round(np.hypot(*fit(Hum(50), Clip(tone, 1000)).estimate["amplitude"][10]), 1))
    1.0
    """

    frequency_hz: Positive = 50.0
    _: KW_ONLY
    time_constant_s: Positive = 3.0
    drift: NonNegative = 0.03

    name: ClassVar[str] = "hum"
    methods: ClassVar[tuple[str, ...]] = ("exact", "nuts", "svi", "map", "langevin", "chees")

    def __call__(self, clip: Any = None) -> None:
        """The program. A complex number is a pair, and the priors are in units of the line's rough amplitude.

            x[t] = Re a(t) exp(iωt) + all other sound,    a = steady + a Gaussian process
            frames[n] ~ N(a(n), variance[n])

        The frames are the recording seen through a window of 0.1 s at ω. The other sound's variance in each
        is read from the recording.
        """
        line = self.analyse(clip)

        path = sample("steady", over(dist.Normal(0, 0.5**0.5), part=2)) + np.zeros((len(line.seconds), 2))
        if self.drift:
            bumps = self.bumps(line.seconds)
            each_knot = over(dist.Normal(0, (self.drift / 2) ** 0.5), knot=bumps.shape[1], part=2)
            path += bumps @ sample("knots", each_knot)
        with plate("frame", len(line.seconds), dim=-2):
            amplitude = deterministic("amplitude", line.level * path)

        # Windows overlap, so that about two frames are worth one. Each part thus has the whole variance.
        sd = np.sqrt(line.variance[line.heard, None])
        sample("frames", dist.Normal(amplitude[line.heard], sd).to_event(2), obs=as_pairs(line))

    def bumps(self, seconds: Float[np.ndarray, "frames"]) -> Float[np.ndarray, "frames knots"]:
        """Under weights of unit variance, these add up to a Gaussian process of about unit variance."""
        width = self.time_constant_s
        knots = np.arange(seconds[0] - width, seconds[-1] + 2 * width, width)
        return np.exp(-(((seconds[:, None] - knots) / width) ** 2) / 2) / np.pi**0.25

    def analyse(self, clip: Any) -> Demodulated:
        if isinstance(clip, Demodulated):
            return clip
        clip = mono_clip(clip, None)
        if clip.duration < SHORTEST_SECONDS or not clip.mask.all() or self.frequency_hz >= clip.rate / 2:
            raise InputError(
                f"Hum needs {SHORTEST_SECONDS:.1f} s with no gaps, at a rate of over twice its frequency."
            )
        return tuned(demodulate(clip.samples - measure(clip)[0], clip.rate, self.frequency_hz))

    def coordinates(self, estimate: dict[str, np.ndarray], clip: Any) -> dict[str, np.ndarray]:
        return {"frame": self.analyse(clip).seconds}


def as_pairs(line: Demodulated) -> Float[np.ndarray, "heard 2"]:
    return np.column_stack([line.values.real, line.values.imag])[line.heard]
