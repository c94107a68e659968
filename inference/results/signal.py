"""The posterior of the clean signal."""

import html
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtri

from ...audio import Clip, InputError
from ...audio.clip import player
from ...audio.errors import seed_number, whole_number
from ..core import averaging, hooks
from ..core.program import Program, Values

Sampler = Callable[[int, int], Float[np.ndarray, "count *channels time"]]
"""From a count and a seed to draws. It must be no closure, so that results can be pickled."""


@dataclass(frozen=True, eq=False)
class Signal:
    """The recording without its noise and with its gaps filled. In a notebook's cell, it plays its mean.

    Attributes:
        mean: The posterior mean of each sample.
        sd: Its posterior standard deviation, which includes the uncertainty of the parameters
            unless they are a point estimate.
        rate: Samples a second.
        layout: That of the clip which a task restored.
    """

    mean: Float[np.ndarray, "*channels time"]
    sd: Float[np.ndarray, "*channels time"]
    rate: int
    _sampler: Sampler | None = field(default=None, repr=False)
    layout: tuple[str, ...] = field(default=(), kw_only=True)

    @property
    def clip(self) -> Clip:
        """The mean, to play or save."""
        return Clip(self.mean, self.rate, layout=self.layout)

    def interval(self, probability: float = 0.9) -> Float[np.ndarray, "2 *channels time"]:
        """Lower and upper credible limits for each sample, from the Gaussian with these moments."""
        return self.mean + np.multiply.outer(ndtri(tails(probability)), self.sd)

    def draws(self, count: int = 1, seed: int = 0) -> Float[np.ndarray, "count *channels time"]:
        """Whole signals drawn from the posterior, with the right dependence between samples."""
        if self._sampler is None:
            raise InputError("Drawing needs the model. Use Posterior.load(path, model=your_model).")
        return self._sampler(whole_number("count", count), seed_number(seed))

    @staticmethod
    def certain(samples: Float[np.ndarray, "*channels time"], rate: int) -> "Signal":
        return Signal(samples, np.zeros_like(samples), rate, partial(_repeated, samples))

    def widened(self, factor: float) -> "Signal":
        return Signal(self.mean, factor * self.sd, self.rate, partial(_wider, self, factor))

    def shifted(self, shift: Float[np.ndarray, "*channels time"]) -> "Signal":
        # The posterior stays as it is, so round another estimate `sd` is the root of the expected squared error.
        local = uniform_filter1d(shift**2, 1 + self.rate // 50).clip(0) * (shift != 0)
        return Signal(self.mean + shift, np.sqrt(self.sd**2 + local), self.rate, self.draws)

    def __repr__(self) -> str:
        return (
            f"Signal({self.mean.shape[-1] / self.rate:.3f} s, {self.rate} Hz, mean sd {self.sd.mean():.3g})"
        )

    def _repr_html_(self) -> str:
        return f"<div><code>{html.escape(repr(self))}</code></div>{player(self.clip)}"


def _repeated(samples: np.ndarray, count: int, seed: int) -> Float[np.ndarray, "count *channels time"]:
    return np.stack([samples] * count)


def _wider(signal: Signal, factor: float, count: int, seed: int) -> Float[np.ndarray, "count *channels time"]:
    return signal.mean + factor * (signal.draws(count, seed) - signal.mean)


def tails(probability: float) -> Float[np.ndarray, "2"]:
    """The quantiles that bound a central interval."""
    if not 0 < probability < 1:
        raise InputError(f"The probability must be between 0 and 1, such as 0.9, not {probability!r}.")
    return np.array([1 - probability, 1 + probability]) / 2


def infer(program: Program, values: Values) -> Signal | None:
    """The signal's posterior, if the program observes one distribution that has a signal."""
    if (parts := hooks.signal_moments(program, values)) is None:
        return None
    mean, variance = averaging.mixture(parts)
    return Signal(mean, np.sqrt(variance), program.rate, partial(draw, program, values))


def draw(program: Program, values: Values, count: int, seed: int) -> Float[np.ndarray, "count time"]:
    """Each signal is drawn under its own draw of the parameters."""
    pool = averaging.spread(values, 10_000)
    picks = np.random.default_rng(seed).integers(len(pool), size=count)
    return np.stack(list(hooks.signal_draws(program.verified(), [pool[pick] for pick in picks], seed)))
