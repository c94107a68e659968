"""Noticing a user's program that takes the gaps of its clip for sound."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...audio import Clip
from .compiling import once
from .program import Program, Values

IGNORED = (
    "The program ignores clip.mask, so it takes gaps and hidden blocks for zeros, and its fit is wrong. "
    "Pass the mask to the likelihood, as in dist.Normal(...).mask(clip.mask)."
)


def ignores_mask(program: Program, at: Values) -> bool:
    """A density of the samples must not depend on what the gaps hold. Any other must notice that there are gaps."""
    if not isinstance(program.data, Clip) or program.data.mask.all() or program.from_the_zoo:
        return False
    (clip,) = program.arguments

    def observed(data: Clip) -> list[dict[str, Any]]:
        return [site for site in replace(program, data=data).trace(at).values() if site.get("is_observed")]

    def likelihood(sites: list[dict[str, Any]], change: Any = 0.0) -> float:
        """Run step by step, a loop would be compiled anew at each call, and JAX would keep every copy."""
        values = [site["value"] + change for site in sites]
        return float(
            once(lambda: sum(one["fn"].log_prob(at).sum() for one, at in zip(sites, values, strict=True)))
        )

    sites = observed(clip)
    if whole := [site for site in sites if np.shape(site["value"]) == clip.samples.shape]:
        changed = likelihood(whole, ~clip.mask * np.ptp(whole[0]["value"]) / 4)
        return not np.isclose(changed, likelihood(whole), rtol=1e-12, atol=0)
    try:
        unbroken = likelihood(observed(Clip(clip.samples, clip.rate)))
    except (TypeError, ValueError, IndexError):  # its sites' shapes follow the mask, so it does heed it
        return False
    return bool(np.isclose(unbroken, likelihood(sites), rtol=1e-12, atol=0))
