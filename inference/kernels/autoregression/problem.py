"""What the kernels of `AR` work on: one recording at unit level, and the priors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ....models.ar import AR, CLICK_VARIANCE, SHRINKAGE, SWELL
from ...core.gamma import Prior


class Problem(NamedTuple):
    """`priors` holds the inverse-gamma sites that the model has.

    `weights` are zero where a sample has too few before it, and otherwise one. A task may lower
    some, to temper the predictions that lie far from its damage.
    """

    samples: Float[np.ndarray, "time"]
    missing: Bool[np.ndarray, "time"]
    sides: Int[np.ndarray, "time"]
    weights: Float[np.ndarray, "time"]
    blocks: Int[np.ndarray, "time"]
    spread: Float[np.ndarray, "lag"]
    priors: dict[str, Prior]
    chances: tuple[float, float]
    rate: int
    opening: float = 1.0  # the variance of the samples that have no prediction
    noise: float = 0.0  # the variance of white noise that a task knows to lie under the sound

    @staticmethod
    def of(
        model: AR,
        samples: Float[np.ndarray, "time"],
        missing: Bool[np.ndarray, "time"],
        sides: Int[np.ndarray, "time"],
        rate: int,
    ) -> "Problem":
        """With the priors that the model's settings give."""
        priors = {"shrinkage": Prior(*SHRINKAGE), "variance": Prior(model.shape, model.floor)}
        priors |= {"swell": Prior(*SWELL)} if model.swell_ms is not None else {}
        priors |= {"click_variance": Prior(*CLICK_VARIANCE)} if model.clicks_per_second else {}
        weights, blocks = 1.0 * (np.arange(len(samples)) >= model.order), model.blocks(len(samples), rate)
        known = np.where(missing, 0.0, samples)
        return Problem(
            known, missing, sides, weights, blocks, model.spread, priors, model.chances(rate), rate
        )

    @property
    def order(self) -> int:
        return len(self.spread)

    @property
    def exposed(self) -> Bool[np.ndarray, "time"]:
        """Where a click would show."""
        return ~self.missing & (self.sides == 0)
