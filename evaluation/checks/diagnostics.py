"""Whether a fit can be trusted, in numbers and in plain words."""

import html
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...audio import InputError
from ...inference import Posterior
from ...inference.results import convergence
from ...inference.results.convergence import R_HAT_LIMIT
from ...inference.results.verdict import CONVERGED, FAILED, SEVERAL_MODES, SOUND, assess
from ..comparison import importance, scores
from ..comparison.stacking import chain_weights
from . import chains

_LOO_DRAWS, _MOST_POINTS, _WEIGHTED_DRAWS = 200, 200_000, 1000


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Numbers that do not apply to the fit's method are None.

    Attributes:
        verdict: "converged"; "several modes" that agree on the sound, or with no sound on the likelihood; or "failed",
            and then `problems` has the call to make next. A point estimate with no problem has None.
        mc_error: For several modes, the Monte Carlo error between them. That of the `signal` or `sources` is a share
            of their posterior standard deviation. That of `elpd`, on hidden blocks, or `log_likelihood` is in nats.
        sites: A row for each latent site of a Markov chain. Of a large site, up to 500 elements are checked.
        divergences: Trajectories of NUTS that broke down.
        bfmi: The worst chain's fraction of missing information: how freely the energy moves.
        pareto_k: Of leave-one-out weights, for each point whose weights are uneven.
        k_hat: The tail shape of the importance weights of an approximate posterior.
        problems: What is wrong and what to do about it.
        notes: What else to know.
        identified: The columns of `sites`, for quantities that do not depend on labels: the log-likelihood,
            the total variance, and the signal or the sources.
        chain_weights: If the chains sit in different modes and can be scored, their weights by stacking.
    """

    label: str
    sites: pd.DataFrame
    divergences: int | None
    bfmi: float | None
    pareto_k: Float[np.ndarray, "points"] | None
    k_hat: float | None
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    identified: pd.DataFrame = field(default_factory=pd.DataFrame)
    chain_weights: Float[np.ndarray, "chains"] | None = None
    verdict: str | None = None
    mc_error: dict[str, float] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def _rows(self) -> pd.DataFrame:
        marked = self.identified.rename(index="{} (identified)".format)
        return pd.concat([self.sites, marked]) if len(marked) else self.sites

    @property
    def conclusion(self) -> str:
        """The verdict in plain words."""
        if self.verdict == SEVERAL_MODES:
            errors = [
                f"{error:.0%} of a posterior standard deviation for the {name}"
                if name in SOUND
                else f"{error:.2g} nats for the {'score on hidden blocks' if name == 'elpd' else 'log-likelihood'}"
                for name, error in self.mc_error.items()
            ]
            heard = not set(SOUND).isdisjoint([*self.mc_error, *self.identified.index])
            return f"Several modes that agree on the {'sound' if heard else 'likelihood'}." + bool(errors) * (
                f" The Monte Carlo error between them is {', and '.join(errors)}."
            )
        return {CONVERGED: "Converged.", FAILED: "Failed.", None: ""}[self.verdict]

    def __repr__(self) -> str:
        table = [self._rows.to_string(float_format="{:.3g}".format)] if len(self.sites) else []
        title = ": ".join(filter(None, [self.label, self.conclusion]))
        return "\n".join([title, *table, *(f"Problem: {text}" for text in self.problems), *self.notes])

    def _repr_html_(self) -> str:
        table = self._rows.to_html(float_format="{:.3g}".format, border=0) if len(self.sites) else ""
        problems = "".join(
            f'<p class="warning"><b>Problem:</b> {html.escape(text)}</p>' for text in self.problems
        )
        title = f"<p><b>{html.escape(self.conclusion)}</b></p>" * bool(self.verdict)
        return f"{title}{table}{problems}<p>{html.escape(' '.join(self.notes))}</p>"


def diagnose(posterior: Posterior, *, loo: bool = True) -> Diagnosis:
    """Check any fit, of any model.

    Chains fail if over 1% of a site's elements have an R-hat above 1.05, if any has one above 1.2, if the draws are
    worth under 100 independent ones, or if a whole site never moves. NUTS also fails on any divergence or a BFMI
    under 0.3, and Langevin dynamics on a temperature that is over 0.25 from one. An approximation fails if its
    k-hat is above 1 − 1 / log₁₀(draws), or above 0.7.

    A run has settled if its log-likelihood has an R-hat of at most 1.2 within the run, on average over the runs.
    Runs agree on the sound if no checked element of the signal or the sources has an R-hat above 1.2 between them.
    The Monte Carlo error is the standard deviation of the runs' results, over the root of their number. A point
    estimate has no verdict, unless it failed.

    Args:
        loo: Also look for points that sway the fit. That needs the likelihood under 200 draws.

    >>> from audiobayes.audio import example
    >>> from audiobayes.inference import fit
    >>> from audiobayes.models import ISNMF
    >>> diagnose(fit(ISNMF(2), example("speech").cut(0.4, 0.6), "mu")).ok
    True
    """
    if not isinstance(posterior, Posterior):
        raise InputError(f"diagnose takes the result of fit, not a {type(posterior).__name__}.")
    label = f"{posterior.label} by {posterior.method}"
    found = Diagnosis(label, pd.DataFrame(), None, None, None, None, posterior.other_warnings, ())
    if posterior.closed_form:
        note = f"{np.prod(posterior.size)} independent draws from a posterior in closed form, so nothing has to mix."
        found = replace(
            found, sites=convergence.table(chains.latent_draws(posterior)), notes=(note,), verdict=CONVERGED
        )
    elif posterior.convergence is not None:
        found = _of_chains(posterior, found, loo)
    elif posterior.kind == "variational":
        found = _of_approximation(posterior, found)
    elif posterior.kind == "stacked":
        found = replace(found, problems=found.problems[:-1], notes=found.problems[-1:], verdict=SEVERAL_MODES)
    elif "sweeps" in posterior.stats:
        sweeps, change = (posterior.stats[name].item() for name in ("sweeps", "change"))
        note = (
            f"Beliefs moved by {change:.2%} in the last of {sweeps} sweeps. On a grid they are approximate."
        )
        found = replace(found, notes=(note,))
    else:
        steps = len(posterior.objective) - 1
        note = f"A point estimate, found in {steps} steps. Its error bars leave out the parameters' own uncertainty."
        found = replace(found, notes=(note,))
    if found.verdict is None and found.problems:
        found = replace(found, verdict=FAILED)
    if found.verdict == SEVERAL_MODES and posterior.size[0] > 1:
        found = replace(found, mc_error=chains.monte_carlo_error(posterior))
    if not (loo and _can_leave_out(posterior)):
        return found
    left = scores.leave_one_out(posterior, _LOO_DRAWS)
    note = f"{left.unreliable_points} point(s) sway the fit (Pareto k above {left.limit:.2f})."
    note += " If many, compare on hidden blocks."
    if posterior.closed_form and not len(left.pareto_k):
        note = "Its leave-one-out score is exact too."
    elif not left.unreliable_points:
        note = "No single point sways the fit."
    return replace(found, pareto_k=left.pareto_k, notes=(*found.notes, note))


def _of_chains(posterior: Posterior, found: Diagnosis, loo: bool) -> Diagnosis:
    stats, (count, draws), bfmi, weights = posterior.stats, posterior.size, None, None
    divergences = int(stats["diverging"].sum()) if "diverging" in stats else None
    if "energy" in stats:
        bfmi = float(
            np.min(np.mean(stats["energy_change"] ** 2, axis=1) / stats["energy"].var(axis=1, ddof=1))
        )
    geometry = chains.geometry_problems(posterior, divergences, bfmi)
    many_modes = getattr(posterior.model, "many_modes", False)
    mixing = assess(
        chains.latent_draws(posterior),
        posterior.identified,
        posterior.stats,
        posterior.runs,
        many_modes,
        bool(geometry),
    )
    runs = f", from {posterior.runs} independent runs" * (posterior.runs > 1)
    notes = [f"{count} chain{'s' * (count > 1)} of {draws} draws{runs}. R-hat is 1 when chains agree."]
    if mixing.verdict == SEVERAL_MODES:
        notes.append(
            "A site's R-hat is high where the modes differ in it, so read such sites one run at a time. "
            "More runs make the Monte Carlo error smaller."
        )
    else:
        notes.append(f"Above {R_HAT_LIMIT} it is a failure.")
    if mixing.verdict == CONVERGED:
        notes.append("Chains that agree have explored one mode of the posterior; there may be others.")
    if posterior.approximate:
        notes.append(
            "Langevin dynamics has no Metropolis step, so its draws have a small bias that R-hat cannot show."
        )
    if (
        mixing.rivals
        and loo
        and posterior.model is not None
        and (posterior.hides or _can_leave_out(posterior, count))
    ):
        weights = chain_weights(posterior)
        notes.append(f"Stacking gives the chains the weights {', '.join(f'{one:.2f}' for one in weights)}.")
    return replace(
        found,
        verdict=FAILED if geometry or found.problems else mixing.verdict,
        sites=mixing.sites,
        identified=mixing.identified,
        divergences=divergences,
        bfmi=bfmi,
        chain_weights=weights,
        problems=(*found.problems, *mixing.problems, *geometry),
        notes=(*notes, *chains.still_notes(posterior)),
    )


def _of_approximation(posterior: Posterior, found: Diagnosis) -> Diagnosis:
    first = "An approximate posterior has no R-hat, and its intervals are often too narrow."
    found = replace(
        found, verdict=FAILED if found.problems else SEVERAL_MODES if posterior.runs > 1 else CONVERGED
    )
    if (weights := importance.log_weights(posterior, _WEIGHTED_DRAWS)) is None:
        lacking = "k-hat needs the program and 50 whole draws of known density, which this fit lacks."
        return replace(found, notes=(first, lacking))
    k_hat, limit = importance.k_hat(weights), importance.pareto_k_limit(len(weights))
    if k_hat <= limit:
        good = f"k-hat is {k_hat:.2f}, so it is close enough to correct by importance sampling."
        return replace(found, k_hat=k_hat, notes=(first, good))
    problem = (
        f"k-hat is {k_hat:.2f}, above {limit:.2f}: the approximation misses part of the joint posterior. "
        "With many parameters that is usual, and means may still be good. Call compare_methods(model, data) to check."
    )
    return replace(found, k_hat=k_hat, problems=(*found.problems, problem), notes=(first,), verdict=FAILED)


def _can_leave_out(posterior: Posterior, parts: int = 1) -> bool:
    few = sum(value.size for value in posterior.observed.values()) <= _MOST_POINTS
    enough = np.prod(posterior.size) >= parts * importance.FEWEST_DRAWS
    return posterior.model is not None and few and bool(enough) and not posterior.why_no_pointwise()
