"""Godsill and Rayner's autoregression, seen through gaps, clicks and clipping."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float, Int
from numpyro import plate, sample

from ..audio import InputError
from .distributions.ar_process import ARProcess, Damage
from .distributions.bursts import Bursts
from .features.recording import Waveform, waveform
from .parts.base import MonoModel
from .parts.priors import power
from .parts.settings import Count, Finite, NonNegative, Positive, Range

SHRINKAGE, SWELL, CLICK_VARIANCE = (2.0, 0.05), (1.0, 1.0), (1.0, 1.0)
"""Shapes and scales of inverse-gamma priors. A click's variance is a multiple of the recording's."""


class Seen(NamedTuple):
    """A recording as `AR` reads it. `sides` is 1 or −1 where it is clipped, and `blocks` indexes the swells."""

    data: Waveform
    sides: Int[np.ndarray, "time"]
    blocks: Int[np.ndarray, "time"]
    limits: Float[np.ndarray, "2"]
    opening: float

    def process(self, coefficients: Any, variance: Any, swell: Any, clicks: Any, excess: Any) -> ARProcess:
        """The distribution of the recording, from values on the scale of its own level."""
        level, clipped = power(self.data.level_db), np.flatnonzero(self.sides)
        beyond = jnp.zeros(len(self.sides)).at[clipped].set(self.sides[clipped] * excess)
        clicks = clicks * (self.sides == 0)
        missing = np.flatnonzero(~self.data.mask)
        damage = Damage(self.data.offset, level**0.5 * clicks, level**0.5 * beyond, self.limits, missing)
        return ARProcess(
            coefficients, level * variance * swell[self.blocks], opening=level * self.opening, damage=damage
        )


@dataclass(frozen=True, repr=False, kw_only=True)
class AR(MonoModel):
    """Each sample is a weighted sum of those before it, plus noise. Some may be missing, hit by a click or clipped.

    Args:
        order: How many earlier samples a prediction uses.
        decay: The prior's standard deviation at lag k falls as k to the minus this power.
        swell_ms: If given, the noise has a loudness of its own in each block of this length.
        clicks_per_second: If above zero, clicks begin at this rate.
        click_ms: Their mean length.
        clipped_at: The lower and upper levels at which the recording was clipped, if it was.
        shape: The shape of the inverse-gamma prior on the noise's variance.
        floor_db: Its scale, relative to the recording's level.
        reference_db: The level that priors are relative to, in dB of full scale. By default it is the clip's own.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(AR(8, clicks_per_second=20), num_samples=1)(jax.random.key(0), length=800)["y"].shape
    (1, 800)
    """

    order: Count = field(default=32, kw_only=False)
    decay: Finite = 1.0
    swell_ms: Positive | None = None
    clicks_per_second: NonNegative = 0.0
    click_ms: Positive = 0.5
    clipped_at: Range | None = None
    shape: Positive = 1.0
    floor_db: Finite = -30.0
    reference_db: Finite | None = None

    name: ClassVar[str] = "ar"
    methods: ClassVar[tuple[str, ...]] = ("gibbs", "em", "nuts", "svi", "map", "langevin", "chees")
    held: ClassVar[tuple[str, ...]] = ("hit",)

    def __call__(
        self, clip: Any = None, *, rate: int | None = None, length: int | None = None
    ) -> Float[Array, "time"]:
        """The program. With no clip it draws one, of this `rate` and `length`.

            x[t] = Σ_k coefficients[k] x[t − k] + N(0, variance · swell[t])
            y[t] = x[t] + hit[t] click[t],    cut off at the levels of `clipped_at`

        Missing samples are integrated out. A clipped one lies beyond its level by an `excess`, whose flat
        prior adds nothing: integrating it out gives the chance that x[t] is beyond that level.
        """
        seen = self.analyse(clip, rate, length)
        swell, clicks, excess = jnp.ones(1), 0.0, 0.0

        shrinkage = sample("shrinkage", dist.InverseGamma(*SHRINKAGE))
        with plate("lag", self.order):
            coefficients = sample("coefficients", dist.Normal(0, shrinkage**0.5 * self.spread))
        variance = sample("variance", dist.InverseGamma(self.shape, self.floor))
        if self.swell_ms is not None:
            with plate("block", int(seen.blocks[-1]) + 1):
                swell = sample("swell", dist.InverseGamma(*SWELL))
        if self.clicks_per_second:
            hit = sample("hit", Bursts(*self.chances(seen.data.rate), len(seen.sides)))
            click_variance = sample("click_variance", dist.InverseGamma(*CLICK_VARIANCE))
            with plate("time", len(seen.sides)):
                clicks = hit * sample("click", dist.Normal(0, click_variance**0.5))
        if count := np.count_nonzero(seen.sides):
            with plate("clipped", count):
                excess = sample("excess", dist.ImproperUniform(dist.constraints.positive, (), ()))
        return sample("y", seen.process(coefficients, variance, swell, clicks, excess), obs=seen.data.samples)

    @property
    def spread(self) -> Float[np.ndarray, "lag"]:
        return np.arange(1, self.order + 1) ** -self.decay

    @property
    def floor(self) -> float:
        return 10 ** (self.floor_db / 10)

    def chances(self, rate: int) -> tuple[float, float]:
        """That a click begins at a sample, and that it ends."""
        return min(0.5, self.clicks_per_second / rate), min(0.9, 1000 / (self.click_ms * rate))

    def blocks(self, length: int, rate: int) -> Int[np.ndarray, "time"]:
        size = length if self.swell_ms is None else max(1, round(self.swell_ms * rate / 1000))
        return np.arange(length) // size

    def analyse(self, clip: Any, rate: Any = None, length: Any = None) -> Seen:
        """The program's clip, and where it is clipped. A prior draw starts from rest, and a clip in full sound."""
        data, limits = waveform(clip, rate, length, self.reference_db), self.clipped_at or (-np.inf, np.inf)
        if len(data.mask) <= self.order:
            raise InputError(f"An order of {self.order} needs more than {len(data.mask)} samples. Lower it.")
        sides = np.zeros(len(data.mask), int)
        if self.clipped_at is not None and data.samples is not None:
            samples = np.asarray(data.samples)
            sides = data.mask * (1 * (samples >= limits[1]) - (samples <= limits[0]))
        opening = self.floor if data.samples is None else 1.0
        return Seen(data, sides, self.blocks(len(sides), data.rate), np.array(limits), opening)
