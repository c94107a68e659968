"""Whether Markov chains can be trusted, in plain words. A cause is named only where the draws bear it out."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from ..core.program import Values
from .convergence import FAR_OFF, in_modes, nested, table, too_few, unmixed, within_runs

CONVERGED, SEVERAL_MODES, FAILED = "converged", "several modes", "failed"
SOUND = ["signal", "sources"]
ABOUT_MIXING = re.compile(
    r"The chain(s|'s halves) disagree|The draws .*worth|\d+ of the sampler's trajectories"
)
"""How the warnings of `assess` and `divergence_warnings` begin, in a saved file too."""


class Assessment(NamedTuple):
    """
    Attributes:
        sites, identified: Their `convergence.table`.
        verdict: On the mixing alone.
        problems: What is wrong, and the call to make next.
        final: Whether longer chains would leave the verdict as it is.
        rivals: Whether the chains sit in modes that differ in what they predict.
    """

    sites: pd.DataFrame
    identified: pd.DataFrame
    verdict: str
    problems: tuple[str, ...] = ()
    final: bool = True
    rivals: bool = False


def assess(
    latent: Values, identified: Values, stats: Values, runs: int, many_modes: bool, rough: bool
) -> Assessment:
    """
    Args:
        many_modes: The model is known to have them, so its chains need not agree about the sites.
        rough: Trajectories diverged, or the energy moved slowly, which is then the likely cause of any fault.
    """
    draws = next(iter(latent.values())).shape[1]
    latent, identified = (
        {name: nested(one, stats) for name, one in part.items()} for part in (latent, identified)
    )
    found, chains = Assessment(table(latent), table(identified), FAILED), len(next(iter(latent.values())))
    known = found.identified[found.identified.checked > 0]
    raw, real = unmixed(found.sites), unmixed(known)
    if not len(raw) and not len(real):
        slow = too_few(_both(found.sites, known))
        if not len(slow):
            return found._replace(verdict=CONVERGED)
        text = f"The draws of {', '.join(slow.index)} are worth {slow.ess_min.min():.0f} independent ones. "
        return found._replace(problems=(f"{text}Call posterior.extend(draws={3 * draws}).",), final=False)

    both = _both(raw, real)
    where = ", ".join(
        f"{name} ({row.share_unmixed:.0%} of {row.checked:.0f})" for name, row in both.iterrows()
    )
    subject = "The chains disagree" if chains > 1 else "The chain's halves disagree"
    text = f"{subject} about {where}, with R-hat up to {both.r_hat_max.max():.2f}. "
    drifting = (
        f"They are still drifting. Call fit(..., init=posterior, draws={4 * draws}) to go on from here."
    )
    if rough:
        return found._replace(problems=(text + "The likely cause is the next problem.",), final=False)

    steady = in_modes(identified, real) if len(real) else in_modes(latent, raw)
    if "log_likelihood" in known.index and chains > 1 and (many_modes or (runs > 1 and steady)):
        heard = known[known.index.isin(SOUND)]
        if heard.r_hat_max.max() <= FAR_OFF if len(heard) else not len(real):
            if within_runs(identified["log_likelihood"], runs if runs > 1 else chains) > FAR_OFF:
                return found._replace(problems=(text + drifting,), final=False)
            # Longer chains may yet bring these together, unless the modes really differ in them. Sources trade
            # quiet regions so slowly that short chains only seem steady.
            differing = real[real.index.isin(["log_likelihood", *SOUND])]
            final = not len(differing) or ("sources" not in known.index and in_modes(identified, differing))
            return found._replace(verdict=SEVERAL_MODES, final=final)

    if len(real) or not len(known):
        modes = "Each is steady, so they sit in different modes, in shares set by chance. Call stack_chains(posterior)."
        return found._replace(problems=(text + (modes if steady else drifting),), final=steady, rivals=steady)
    text += f"They agree about {in_words(known.index)}, which can be used. "
    if steady:
        text += (
            "Each chain is steady, in one of several modes that fit alike, as with swapped labels or signs."
        )
        return found._replace(verdict=SEVERAL_MODES, problems=(text,))
    text += "The data say little of those sites one by one, and the chains cross their range slowly. "
    return found._replace(problems=(f"{text}Call posterior.extend(draws={3 * draws}).",), final=False)


def _both(one: pd.DataFrame, other: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([one, other]) if len(one) and len(other) else one if len(one) else other


def in_words(identified: Iterable[str]) -> str:
    """
    >>> in_words(["log_likelihood", "total_variance", "signal"])
    'the log-likelihood, the total variance and the signal'
    """
    *first, last = ("the " + name.replace("log_", "log-").replace("_", " ") for name in identified)
    return " and ".join(filter(None, [", ".join(first), last]))


def divergence_warnings(count: int) -> tuple[str, ...]:
    text = (
        f"{count} of the sampler's trajectories diverged, so it may have missed part of the posterior. "
        'Call fit(..., options={"target_accept_prob": 0.95}), or use tighter priors.'
    )
    return (text,) * bool(count)


def unmoved(name: str, held: bool) -> str:
    why = (
        "This method cannot move a discrete site"
        if held
        else "It may be certain, or the sampler may be stuck"
    )
    return f"{name} never moved from where every chain began, so it has no R-hat. {why}."
