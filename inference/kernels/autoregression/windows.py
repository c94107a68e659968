"""`AR` fitted by EM to short windows of a channel. A task fits thousands, each with shapes of its own."""

from dataclasses import dataclass, field, replace
from threading import Lock
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ....audio import Clip
from ....models import AR
from ...core.program import Program
from ...core.reading import Reading
from . import em
from .problem import Problem

_STRAND_RATE = 14_000
_TAPER_STEPS = 6
_READING = Lock()  # windows are fitted on threads, and NumPyro's handlers allow only one at a time


class Damaged(NamedTuple):
    """A channel. `sides` is 1 or −1 where it is clipped."""

    samples: Float[np.ndarray, "time"]
    missing: Bool[np.ndarray, "time"]
    sides: Int[np.ndarray, "time"]
    rate: int
    noise_sd: Float[np.ndarray, "time"] | None = None

    @staticmethod
    def of(samples: Float[np.ndarray, "time"], missing: Bool[np.ndarray, "time"], rate: int) -> "Damaged":
        """With nothing clipped."""
        return Damaged(samples, missing, np.zeros(len(samples), np.int8), rate)

    def cut(self, part: slice | np.ndarray) -> "Damaged":
        noise_sd = None if self.noise_sd is None else self.noise_sd[part]
        return Damaged(self.samples[part], self.missing[part], self.sides[part], self.rate, noise_sd)

    def count(self, milliseconds: float) -> int:
        return max(1, round(milliseconds * self.rate / 1000))

    @property
    def level(self) -> tuple[float, float]:
        """The mean and standard deviation of the samples that are not missing."""
        known = self.samples[~self.missing]
        return (float(known.mean()), float(known.std() * (np.ptp(known) > 0))) if len(known) else (0.0, 0.0)

    @property
    def stride(self) -> int:
        """Every so many samples make a strand whose rate is enough for an autoregression to follow the partials."""
        return max(1, self.rate // _STRAND_RATE)


class Fill(NamedTuple):
    """A posterior's moments. `factors` stand in for the limits of clipped samples, as in `em.State`."""

    mean: Float[np.ndarray, "time"]
    variance: Float[np.ndarray, "time"]
    factors: Float[np.ndarray, "2 time"] | None = None

    def cut(self, part: slice | np.ndarray) -> "Fill":
        return Fill(
            self.mean[part], self.variance[part], None if self.factors is None else self.factors[:, part]
        )


@dataclass(frozen=True)
class WindowFitter:
    """Each window gives the model its own order, and keeps the program's priors.

    Reading a program takes longer than fitting a window. So it is read once for each order, on a stretch of noise.
    """

    model: AR
    _readings: dict[Any, Problem] = field(default_factory=dict)

    def problem(self, window: Damaged, **settings: Any) -> Problem:
        """At unit level, under the model with these settings."""
        offset, scale = window.level
        model = replace(self.model, **settings)
        clipped = bool(window.sides.any())
        key = (window.rate, clipped, *settings.items())
        with _READING:
            if (priors := self._readings.get(key)) is None:
                priors = self._readings[key] = _read(model, window.rate, clipped)
        found = Problem.of(
            model, (window.samples - offset) / scale, window.missing, window.sides, window.rate
        )
        noise = 0.0 if window.noise_sd is None else float(window.noise_sd.max() / scale) ** 2
        return found._replace(priors=priors.priors, spread=priors.spread, chances=priors.chances, noise=noise)

    def fill(
        self,
        window: Damaged,
        order_ms: float,
        rounds: int,
        stride: int = 1,
        tapered: bool = False,
        start: Fill | None = None,
        swell_ms: float | None = None,
    ) -> Fill:
        """The posterior of a window's damaged samples.

        Args:
            stride: Predict only from every so many samples. The window then falls into strands that share
                one autoregression, at a small part of the cost.
            tapered: Let predictions count for more in the window's middle, and less towards its ends.
            start: Another fit of the same samples.
            swell_ms: As for `AR`.
        """
        (offset, scale), length = window.level, len(window.samples)
        order = min(max(2, window.count(order_ms) // stride), length // stride // 3)
        if not scale or order < 1:
            return Fill(np.where(window.missing, offset, window.samples), window.missing * scale**2)
        places = np.argsort(np.arange(length) % stride, kind="stable")
        # The first samples have no prediction, so damage there is read backwards, which is as probable.
        backwards = (
            tapered and window.missing[: order * stride].sum() > window.missing[-order * stride :].sum()
        )
        laid = length - 1 - places if backwards else places
        taper = (
            2 * np.ceil(_TAPER_STEPS * np.hanning(length + 2)[1:-1][laid]) / _TAPER_STEPS if tapered else 1.0
        )
        problem = self.problem(window.cut(laid), order=order, swell_ms=swell_ms, clicks_per_second=0.0)
        problem = problem._replace(weights=taper * (places >= order * stride), blocks=problem.blocks[laid])
        state = None
        if start is not None:
            state = em.State.first(problem)._replace(mean=(start.mean[laid] - offset) / scale)
            if start.factors is not None:
                precision, pull = start.factors[:, laid]
                state = state._replace(
                    factors=np.stack([precision * scale**2, (pull - precision * offset) * scale])
                )
            state, rounds = em.expected(problem, em.maximised(problem, state, 2)), rounds - 1
        state = em.run(problem, rounds, state)
        precision, pull = state.factors[0] / scale**2, state.factors[1] / scale
        found = Fill(
            offset + scale * state.mean,
            scale**2 * state.sample_variance,
            np.stack([precision, pull + precision * offset]),
        )
        return found.cut(np.argsort(laid))

    def whitener(self, window: Damaged, order: int) -> Float[np.ndarray, "lags"]:
        """The filter that gives the errors of prediction of a window, which must vary."""
        return em.run(self.problem(window, order=order, swell_ms=None, clicks_per_second=0.0), 2).whitener

    def gaussian(
        self, window: Damaged, part: slice, order_ms: float
    ) -> tuple[Float[np.ndarray, "part"], Float[np.ndarray, "part part"]]:
        """The mean and covariance of a part given the rest, under a fit to the whole window, which must vary."""
        offset, scale = window.level
        order = max(1, min(window.count(order_ms), len(window.samples) // 3))
        hidden = np.zeros_like(window.missing)
        hidden[part] = True
        found = em.gaussian(*self._given_the_rest(window._replace(missing=hidden), order))
        return offset + scale * found.mean, scale**2 * found.covariance

    def standard_errors(
        self, window: Damaged, order: int, count: int, generator: np.random.Generator
    ) -> Float[np.ndarray, "count missing"]:
        """Draws of unit variance, which depend on each other as the errors of the window's filled samples do."""
        holed, state = self._given_the_rest(window, order)
        found = em.gaussian(holed, state)
        return (found.draws(count, generator) - found.mean) / np.sqrt(state.sample_variance[window.missing])

    def _given_the_rest(self, window: Damaged, order: int) -> tuple[Problem, em.State]:
        """The posterior of the missing samples, under a fit to all the samples as they stand."""
        unbroken = window._replace(missing=np.zeros_like(window.missing))
        whole = self.problem(unbroken, order=order, swell_ms=None, clicks_per_second=0.0)
        holed = whole._replace(missing=window.missing)
        return holed, em.expected(holed, em.maximised(whole, em.State.first(whole), 2))


def _read(model: AR, rate: int, clipped: bool) -> Problem:
    length = max(2048, 2 ** model.order.bit_length())  # few lengths, so that little is compiled
    noise = Clip(np.random.default_rng(0).normal(size=length), rate)
    program = Program(replace(model, clipped_at=(-2.0, 2.0) if clipped else None), noise)
    with jax.enable_x64(True):
        return Reading(program).required("Undo that edit, or call fit on a short clip.").problem
