"""The posterior of each source in a mixture."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex, Float

from ...audio import STFT, Clip, InputError, istft, stft
from ...audio.spectrum import sample_variance
from ...models.distributions.separable import Separable, Split
from ...models.features.multichannel import Layout
from ..core import averaging
from ..core.program import Program, Values
from .signal import Signal

PARAMETER_DRAWS = 32

Gaussian = tuple[
    Complex[np.ndarray, "*sources frequency frames"], Float[np.ndarray, "*sources frequency frames"]
]
"""The mean and variance of STFT coefficients."""


@dataclass(frozen=True, eq=False)
class Sources:
    """Separated sources, in the order of their pan angles, filters or directions.

    Attributes:
        signals: Each source in mono: before its pan or filter if there is one, else its channels' mean.
        images: Each source as it sounds in the mixture's channels.
        coefficients: The posterior mean of the mono sources' STFT.
        variance: The posterior variance of those coefficients.
    """

    signals: tuple[Signal, ...]
    images: tuple[Signal, ...]
    coefficients: STFT
    variance: Float[np.ndarray, "sources frequency frames"]
    _parts: Callable[[], Iterator[Gaussian]] = field(repr=False)  # one for each draw of the parameters
    _count: int = field(repr=False)

    @staticmethod
    def pooled(posteriors: Sequence[Any], **options: Any) -> "Sources":
        return infer_sources(posteriors[0].program, [one.basis for one in posteriors], **options)

    def __repr__(self) -> str:
        return f"Sources({len(self.signals)} of {self.images[0].clip!r})"


def infer_sources(program: Program, fits: list[Values], **options: Any) -> Sources:
    """An equal mixture over draws of the parameters, and over several fits of one program and data.

    A sample's variance is the mean variance of its frames' bins, as for any stationary Gaussian signal.
    `options` go to the observed distribution's `split` and `draw_sources`.
    """
    if not issubclass(program.family, Separable):
        raise InputError("Only a model of a mixture has sources. Use .signal for the others.")
    draws = [draw for values in fits for draw in averaging.spread(values, PARAMETER_DRAWS)]
    pool = _Pool(program, draws, options)
    mean, variance = _aligned(program.layout, pool.own.mean, pool.own.variance)
    signals, images = (
        tuple(pool.signal(index, image) for index in range(len(mean))) for image in (False, True)
    )
    return Sources(
        signals, images, replace(program.layout.transform, values=mean), variance, pool.parts, len(draws)
    )


class _Pool:
    """The moments of the sources and of their images over some draws, and what is needed to draw more."""

    def __init__(self, program: Program, draws: list[Values], options: Values) -> None:
        self.program, self.draws, self.options = program, draws, options
        self.own, self.images = averaging.Mixture(), averaging.Mixture()
        for split in self.splits():
            self.own.add(split.mean, split.variance)  # type: ignore[arg-type]
            self.images.add(split.image_mean, split.image_variance)  # type: ignore[arg-type]

    def splits(self) -> Iterator[Split]:
        return averaging.for_each(
            self.program.verified(), lambda mixture, value: mixture.split(value, **self.options), self.draws
        )

    def signal(self, index: int, image: bool) -> Signal:
        layout, moments = self.program.layout, self.images if image else self.own
        variance = sample_variance(layout.transform, moments.variance[index].mean(axis=-2))
        sd = _placed(layout, index, image, np.sqrt(variance))
        mean = _waveform(layout, index, image, moments.mean[index])
        return Signal(mean, sd, layout.transform.rate, partial(self.sample, index, image))

    def sample(self, index: int, image: bool, count: int, seed: int) -> np.ndarray:
        picks = np.random.default_rng(seed).integers(len(self.draws), size=count)
        found = averaging.for_each(
            self.program.verified(),
            lambda mixture, *rest: mixture.draw_sources(*rest, **self.options)[image][index],
            [self.draws[at] for at in picks],
            list(jax.random.split(jax.random.key(seed), count)),
        )
        layout, mean = self.program.layout, (self.images if image else self.own).mean[index]
        # Overlapping frames are drawn apart, and adding them up would average too much of their spread away.
        widen = np.sqrt(len(layout.transform.window) / layout.transform.hop)
        return np.stack([_waveform(layout, index, image, mean + widen * (one - mean)) for one in found])

    def parts(self) -> Iterator[Gaussian]:
        own = [(self.own.mean, self.own.variance)]
        found = own if len(self.draws) == 1 else (split[:2] for split in self.splits())
        return (_aligned(self.program.layout, *part) for part in found)


def _placed(layout: Layout, index: int, image: bool, samples: np.ndarray) -> np.ndarray:
    """In the recording's units, and for a source before its filter, at its own time."""
    if image:
        return layout.level * samples
    delay = min(layout.delay[index], len(samples))
    return layout.level * layout.gain[index] * np.pad(samples[delay:], (0, delay))


def _waveform(layout: Layout, index: int, image: bool, coefficients: np.ndarray) -> np.ndarray:
    return _placed(layout, index, image, istft(replace(layout.transform, values=coefficients)).samples)


def _aligned(layout: Layout, mean: np.ndarray, variance: np.ndarray) -> Gaussian:
    """`_placed` for coefficients."""
    transform, scale = layout.transform, layout.level * layout.gain[:, None, None]
    placed, variance = scale * mean, scale**2 * variance
    for index in np.flatnonzero(layout.delay).tolist():
        sound = Clip(_waveform(layout, index, False, mean[index]), transform.rate)
        placed[index] = stft(sound, len(transform.window), transform.hop, "sine").values
        later = np.arange(mean.shape[-1]) + round(layout.delay[index] / transform.hop)
        variance[index] = variance[index].take(later, axis=-1, mode="clip")
    return placed, variance
