"""What went wrong with Markov chains, if anything. A cause is named only where the draws bear it out."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.infer.inspect import get_model_relations

from ...inference import Posterior
from ...inference.core.program import Values
from ...inference.core.retention import SUBSET
from ...inference.results.convergence import ESS_LIMIT, R_HAT_LIMIT, checked_elements, in_words, mixing_of

BFMI_LIMIT = 0.3
_BY_CHANCE = 0.01  # of many elements, so many may pass a limit with no fault in the chains
_APART = 6.0  # chains in modes differ so many times more than a chain's own halves do
_COLUMNS = ["checked", "r_hat_max", "share_unmixed", "ess_min", "ess_median"]


def latent_draws(posterior: Posterior) -> dict[str, Float[np.ndarray, "chain draw *shape"]]:
    """Without the deterministic sites, if the program is there to say which they are."""
    derived = () if posterior.model is None else posterior.program.names("deterministic")
    return {name: value for name, value in posterior.draws.items() if name not in derived}


def table(draws: Values, certain: bool = False) -> pd.DataFrame:
    """A row for each site. One with nothing to check, since it never changes, has NaN."""
    rows = {}
    for name, value in draws.items():
        r_hat, ess = mixing_of(value, certain)
        numbers = (
            [r_hat.max(), np.mean(r_hat > R_HAT_LIMIT), ess.min(), np.median(ess)]
            if r_hat.size
            else [np.nan] * 4
        )
        rows[name.removesuffix(SUBSET)] = [r_hat.size, *numbers]
    return pd.DataFrame.from_dict(rows, orient="index", columns=_COLUMNS)


def unmixed(rows: pd.DataFrame) -> pd.DataFrame:
    return rows[(rows.share_unmixed > _BY_CHANCE) | (rows.r_hat_max > 1.2)]


def in_modes(draws: Values, rows: pd.DataFrame, certain: bool = False) -> bool:
    """Whether, where they disagree most, each chain agrees with itself far better than with the others."""
    name = rows.r_hat_max.idxmax()
    elements = checked_elements(draws[name] if name in draws else draws[name + SUBSET], certain)
    worst = elements[..., mixing_of(elements)[0].argmax()].astype(float)
    if elements.dtype.kind == "f" and not np.ptp(worst, axis=1).all():
        return False  # a chain that is stuck has found no mode
    worst = np.log(worst) if np.all(worst > 0) else worst
    first, last = (half.mean(axis=1) for half in np.array_split(worst, 2, axis=1))
    return bool(np.std(first + last) > _APART * np.sqrt(np.mean((first - last) ** 2)))


def mixing_problems(
    posterior: Posterior, sites: pd.DataFrame, identified: pd.DataFrame, rough: bool
) -> tuple[list[str], bool]:
    """And whether the chains sit in modes that differ in what they predict.

    Args:
        rough: Trajectories diverged, or the energy moved slowly, which is then the likely cause.
    """
    raw, real = unmixed(sites), unmixed(identified)
    if not len(raw) and not len(real):
        both = pd.concat([sites, identified]) if len(identified) else sites
        slow = both[np.where(both.checked < 1 / _BY_CHANCE, both.ess_min, both.ess_median) < ESS_LIMIT]
        text = f"The draws of {', '.join(slow.index)} are worth {slow.ess_min.min():.0f} independent ones. Raise draws."
        return [text] * bool(len(slow)), False
    both = pd.concat([one for one in (raw, real) if len(one)])
    where = ", ".join(
        f"{name} ({row.share_unmixed:.0%} of {row.checked:.0f})" for name, row in both.iterrows()
    )
    subject = "The chains disagree" if posterior.size[0] > 1 else "The chain's halves disagree"
    text = f"{subject} about {where}, with R-hat up to {both.r_hat_max.max():.2f}. "
    if rough:
        return [text + "The likely cause is the next problem."], False
    steady = in_modes(posterior.identified, real, True) if len(real) else in_modes(posterior.draws, raw)
    if len(real) or not identified.checked.any():
        modes = "Each is steady, so they sit in different modes, in shares set by chance. Use stack_chains."
        return [text + (modes if steady else "They are still drifting. Raise warmup and draws.")], steady
    agreed = in_words(identified.index[identified.checked > 0])
    cause = (
        "Each chain is steady, in one of several modes that fit alike, as with swapped labels or signs."
        if steady
        else "The data say little of those sites one by one, and the chains cross their range slowly."
    )
    return [f"{text}They agree about {agreed}, which can be used. {cause}"], False


def geometry_problems(posterior: Posterior, divergences: int | None, bfmi: float | None) -> list[str]:
    """Of NUTS."""
    signs = [f"{divergences} trajectories diverged, so part of the posterior may be missing."] * bool(
        divergences
    )
    if bfmi is not None and bfmi < BFMI_LIMIT:
        signs.append(f"The energy moves slowly (BFMI {bfmi:.2f}), so the tails are poorly explored.")
    if not signs:
        return []
    remedy = (
        "One site's prior depends on another, which often makes a funnel: write the scaled sites as a scale "
        "times standard normals, or tighten the scale's prior."
        if _is_hierarchical(posterior)
        else "The posterior's curvature varies more than one step size can follow. Raise warmup, or tighten the priors."
    )
    return [" ".join([*signs, remedy])]


def still_notes(posterior: Posterior) -> list[str]:
    """Of discrete sites with elements that R-hat cannot judge."""
    notes = []
    for name, value in latent_draws(posterior).items():
        if value.dtype.kind in "iub" and (still := np.ptp(value.astype(int), axis=(0, 1)) == 0).any():
            notes.append(
                f"{name} never moves in {still.sum()} of its {still.size} elements, which so have no R-hat. That "
                "means certainty only if the chains came there from different starts; fit warns if they did not."
            )
    return notes


def _is_hierarchical(posterior: Posterior) -> bool:
    if posterior.model is None:
        return False
    with jax.enable_x64(True):
        parents = get_model_relations(posterior.program)["sample_sample"]
    latent = posterior.program.names("latent")
    return any(set(parents.get(name, ())) - {name} for name in latent)
