"""Ranking fits by how well they predict samples that they did not see."""

from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...audio import Clip, InputError
from ...audio.errors import one_of, whole_number
from ...inference import Posterior
from ...inference.progress import bar
from . import scores
from .scores import Scores
from .stacking import stacking_weights

_STRETCH_SECONDS = 0.25  # about a syllable: scores within one are far from independent
_FEWEST_STRETCHES = 10
TIED = "Not clearly worse than the best."


def compare(
    fits: Mapping[str, Posterior],
    score: Literal["loo", "blocks"] | None = None,
    *,
    max_draws: int = 200,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same data by expected log predictive density, best first.

    Args:
        fits: Posteriors by name. Fits of different data are refused.
        score: "loo" is ArviZ's PSIS-LOO on each sample's exact density given all others. "blocks"
            scores the blocks that `hide_blocks` kept from the fits, and is the default if there are any.
        max_draws: The most parameter draws to use from each fit.
        progress: Show a progress bar. By default it shows in a terminal or a notebook.

    Returns:
        A row for each fit. `elpd` is in nats, higher is better, and `elpd_diff` is how far it falls
        short of the best. Their standard errors `se` and `diff_se` come from stretches of a quarter
        of a second. `weight` is the fit's share in the mixture of all fits that predicts best (stacking).
        `warning` says where a row cannot be trusted. docs/comparison.md has the rest.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(one, Posterior) for one in fits.values())
    ):
        raise InputError('Give the fits by name, as in compare({"a": fit(...), "b": fit(...)}).')
    max_draws = whole_number("max_draws", max_draws, least=50)
    (first_name, first), *others = fits.items()
    score = _choose_score(first, score)
    for name, other in others:
        if reason := _mismatch(first, other, score):
            raise InputError(f"{first_name!r} and {name!r} cannot be compared: {reason}.")

    found = {}
    with bar("scoring", len(fits), progress) as advance:
        for name, posterior in fits.items():
            found[name] = (scores.leave_one_out if score == "loo" else scores.hidden_blocks)(
                posterior, max_draws
            )
            if found[name].what != found[first_name].what:
                raise InputError(
                    f"{first_name!r} and {name!r} cannot be compared: one predicts {found[first_name].what}, "
                    f"and the other {found[name].what}. Compare models of one kind."
                )
            if not np.array_equal(found[name].starts, found[first_name].starts):
                raise InputError(
                    f"{first_name!r} and {name!r} cannot be compared: they split the data into "
                    f"{len(found[first_name].values)} and {len(found[name].values)} points."
                )
            advance(1)
    order = sorted(fits, key=lambda name: -np.nan_to_num(found[name].values.sum(), nan=-np.inf))
    optimism = _optimism(fits[order[0]], score)
    rows = [_row(fits[name], found[name], found[order[0]], optimism, score) for name in order]
    table = pd.DataFrame(rows, index=pd.Index(order, name="name"))
    table["weight"] = stacking_weights(np.array([found[name].values for name in order]))
    table.attrs.update(score=score, points=len(found[first_name].values), what=found[first_name].what)
    return table if score == "loo" else table.drop(columns=["p_loo", "pareto_k_max"])


def _choose_score(posterior: Posterior, score: str | None) -> Literal["loo", "blocks"]:
    if score is not None:
        one_of("score", score, ("loo", "blocks"))
    if score == "blocks" and not posterior.hides:
        raise InputError("These fits saw every sample. Fit them to hide_blocks(clip), then compare.")
    return "blocks" if posterior.hides and score != "loo" else "loo"


def _mismatch(one: Posterior, other: Posterior, score: str) -> str | None:
    """Why the two fits' densities are not of the same thing, if they are not."""
    if isinstance(one.data, Clip) and isinstance(other.data, Clip):
        a, b = one.data, other.data
        if (a.rate, a.samples.shape) != (b.rate, b.samples.shape):
            return f"one saw {a!r} and the other {b!r}. Fit both to the same clip"
        if not (np.array_equal(a.mask, b.mask) and np.array_equal(a.hidden, b.hidden)):
            return "they have different gaps or hidden blocks. Fit both to the same clip"
        if not np.array_equal(a.samples, b.samples):
            return "they saw different samples. Fit both to the same clip, at the same level"
    elif any(isinstance(fit.data, Clip) and not fit.data.mask.all() for fit in (one, other)):
        return "only one of them has gaps or hidden blocks. Fit both to the same clip"
    if score == "blocks":
        return None
    values = [list(fit.observed.values()) for fit in (one, other)]
    shapes = [[value.shape for value in group] for group in values]
    if shapes[0] != shapes[1]:
        return (
            f"one observes values shaped {shapes[0]} and the other {shapes[1]}, and densities of "
            "different representations are on different scales. Fit both to hide_blocks(clip)"
        )
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*values, strict=True)):
        return "they observe different values. Fit both to the same data, on the same scale"
    return None


def _standard_error(posterior: Posterior, found: Scores, values: Float[np.ndarray, "points"]) -> float:
    """The error of a sum. Points in time are first summed over stretches, since neighbours are alike."""
    timed = any(posterior.dims[name] == ("time",) for name in posterior.observed)
    if isinstance(posterior.data, Clip) or timed:
        seconds = np.ptp(found.starts) / posterior.program.rate
        count = seconds / _STRETCH_SECONDS if posterior.program.rate > 1 else np.sqrt(len(values))
        count = min(len(values), max(_FEWEST_STRETCHES, round(count)))
        values = np.array([part.sum() for part in np.array_split(values - values.mean(), count)])
    return float(np.sqrt(len(values) * np.var(values, ddof=1)))


def _optimism(posterior: Posterior, score: str) -> int:
    """Akaike's guess, a nat a parameter, at what a point estimate gains from having seen every sample."""
    if score != "loo" or posterior.kind != "point":
        return 0
    return sum(posterior.estimate[name].size for name in posterior.program.names("latent"))


def _row(posterior: Posterior, found: Scores, best: Scores, optimism: int, score: str) -> dict[str, object]:
    shortfall = best.values - found.values
    diff_se = _standard_error(posterior, found, shortfall)
    notes = list(posterior.warnings)
    if not np.isfinite(found.values).all():
        notes.append("Some densities are not finite, so the score means nothing.")
    if nats := _optimism(posterior, score):
        notes.append(f"A point estimate that saw every sample: elpd is optimistic, by roughly {nats}.")
    if found.k_hat <= found.limit:
        notes.append(f"Approximate posterior, corrected by importance sampling (k-hat {found.k_hat:.2f}).")
    elif score == "loo" and posterior.kind not in ("mcmc", "point"):
        why = f": k-hat is {found.k_hat:.2f}, above {found.limit:.2f}" * bool(np.isfinite(found.k_hat))
        notes.append(f"Approximate posterior, which importance sampling cannot correct{why}.")
    if found.swaying:
        notes.append(
            f"Pareto k is above {found.limit:.2f} at {found.swaying} of {len(found.values)} points; "
            "if many, raise max_draws or use hidden blocks."
        )
    if found is not best and shortfall.sum() - optimism < 2 * diff_se:
        notes.append(TIED)
    return {
        "method": posterior.method,
        "elpd": float(found.values.sum()),
        "se": _standard_error(posterior, found, found.values),
        "elpd_diff": float(shortfall.sum()),
        "diff_se": diff_se,
        "p_loo": found.effective_parameters,
        "pareto_k_max": float(found.pareto_k.max()) if len(found.pareto_k) else np.nan,
        "r_hat_max": np.nan if posterior.r_hat_max is None else posterior.r_hat_max,
        "seconds": posterior.seconds,
        "warning": " ".join(notes),
    }
