"""Noticing a user's program that takes the gaps of its clip for sound."""

from copy import copy
from dataclasses import replace

import numpy as np

from ...audio import Clip
from .program import Program, Values

IGNORED = (
    "The program ignores clip.mask, so it takes gaps and hidden blocks for zeros, and its fit and its score "
    "are wrong. Pass the mask to the likelihood, as in dist.Normal(...).mask(clip.mask)."
)


def warnings(program: Program, at: Values) -> tuple[str, ...]:
    """The likelihood must change if the gaps are declared observed, and must not if what they hold is changed."""
    if not isinstance(program.data, Clip) or program.data.mask.all() or program.from_the_zoo:
        return ()
    (clip,), altered = program.arguments, copy(program.arguments[0])
    # Set by hand, since a Clip would zero them again
    altered.__dict__["samples"] = np.where(clip.mask, clip.samples, np.ptp(clip.samples))

    def likelihood(data: Clip) -> float:
        sites = [site for site in replace(program, data=data).trace(at).values() if site.get("is_observed")]
        return float(sum(np.sum(site["fn"].log_prob(site["value"])) for site in sites))

    def same(other: Clip) -> bool:
        return bool(np.isclose(likelihood(other), found, rtol=1e-12, atol=0))

    found = likelihood(clip)
    try:
        ignored = not same(altered) or same(Clip(clip.samples, clip.rate))
    except (TypeError, ValueError, IndexError):  # its sites' shapes follow the mask, so it does heed it
        ignored = False
    return (IGNORED,) * ignored
