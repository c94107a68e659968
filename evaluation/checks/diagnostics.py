"""Whether a fit can be trusted, in numbers and in plain words."""

import html
from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.infer.util import log_density

from ...audio import InputError
from ...inference import Posterior
from ...inference.core import averaging
from ...inference.core.compiling import compiled
from ...inference.core.retention import SUBSET
from ...inference.core.threads import thread_map
from ...inference.results import arviz_versions
from ...inference.results.convergence import ESS_LIMIT, R_HAT_LIMIT, mixing_of
from ..comparison import scores
from ..comparison.scores import PARETO_K_LIMIT

BFMI_LIMIT = 0.3
_LOO_DRAWS, _MOST_POINTS, _WEIGHTED_DRAWS = 200, 200_000, 1000
_FEWEST_DRAWS = 50  # to fit a tail to
_BY_CHANCE = 0.01  # of many elements, so many may pass a limit with no fault in the chains


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """Numbers that do not apply to the fit's method are None.

    Attributes:
        sites: A row for each latent site of a Markov chain. Of a large site, up to 500 elements are checked.
        divergences: Trajectories of NUTS that broke down.
        bfmi: The worst chain's fraction of missing information: how freely the energy moves.
        pareto_k: Of leave-one-out weights, for each point whose weights are uneven.
        k_hat: The tail shape of the importance weights of an approximate posterior.
        problems: What is wrong and what to do about it.
        notes: What else to know.
    """

    label: str
    sites: pd.DataFrame
    divergences: int | None
    bfmi: float | None
    pareto_k: Float[np.ndarray, "points"] | None
    k_hat: float | None
    problems: tuple[str, ...]
    notes: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        table = [self.sites.to_string(float_format="{:.3g}".format)] if len(self.sites) else []
        return "\n".join([self.label, *table, *(f"Problem: {text}" for text in self.problems), *self.notes])

    def _repr_html_(self) -> str:
        table = self.sites.to_html(float_format="{:.3g}".format, border=0) if len(self.sites) else ""
        problems = "".join(
            f'<p class="warning"><b>Problem:</b> {html.escape(text)}</p>' for text in self.problems
        )
        return f"{table}{problems}<p>{html.escape(' '.join(self.notes))}</p>"


def diagnose(posterior: Posterior, *, loo: bool = True) -> Diagnosis:
    """Check any fit, of any model, through ArviZ.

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
    chain_warnings = () if posterior.convergence is None else posterior.convergence.warnings()
    problems, notes = [text for text in posterior.warnings if text not in chain_warnings], []
    sites, divergences, bfmi, pareto_k, k_hat = pd.DataFrame(), None, None, None, None
    if posterior.convergence is not None:
        sites = _sites(posterior)
        problems += _mixing_problems(sites)
        chains, draws = next(iter(posterior.chains.values())).shape[:2]
        notes.append(
            f"{chains} chain{'s' * (chains > 1)} of {draws} draws. "
            f"R-hat is 1 when chains agree, and above {R_HAT_LIMIT} is a failure. "
            "Chains that agree have explored one mode of the posterior; there may be others."
        )
        if posterior.approximate:
            notes.append(
                "Langevin dynamics has no Metropolis step, so its draws have a small bias that R-hat cannot show."
            )
        if "diverging" in posterior.stats and (divergences := int(posterior.stats["diverging"].sum())):
            problems.append(
                f"{divergences} trajectories diverged, so part of the posterior may be missing. This often means a "
                "funnel: write the scaled sites as a scale times standard normals, or tighten the scale's prior."
            )
        if "energy" in posterior.stats:
            energy = posterior.stats["energy"]
            bfmi = float(np.min(np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1, ddof=1)))
            if bfmi < BFMI_LIMIT:
                problems.append(
                    f"The energy moves slowly (BFMI {bfmi:.2f}), so the tails are poorly explored. Reparameterise."
                )
    elif posterior.kind == "variational":
        k_hat = _k_hat(posterior)
        notes.append("An approximate posterior has no R-hat, and its intervals are often too narrow.")
        if k_hat is None:
            notes.append("k-hat needs the program and 50 whole draws of known density, which this fit lacks.")
        elif not k_hat <= PARETO_K_LIMIT:
            problems.append(
                f"k-hat is {k_hat:.2f}, above {PARETO_K_LIMIT}: the approximation misses part of the joint posterior. "
                "With many parameters that is usual, and means may still be good. Check with compare_methods."
            )
        else:
            notes.append(f"k-hat is {k_hat:.2f}, so it is close enough to correct by importance sampling.")
    elif "sweeps" in posterior.stats:
        sweeps, change = (posterior.stats[name].item() for name in ("sweeps", "change"))
        notes.append(
            f"Beliefs moved by {change:.2%} in the last of {sweeps} sweeps. On a grid they are approximate."
        )
    else:
        steps = len(posterior.objective) - 1
        notes.append(
            f"A point estimate, found in {steps} steps. Its error bars leave out the parameters' own uncertainty."
        )
    if loo and posterior.kind != "point" and (pareto_k := _pareto_k(posterior)) is not None:
        if high := int(np.sum(~(pareto_k <= PARETO_K_LIMIT))):
            notes.append(
                f"{high} point(s) sway the fit (Pareto k above {PARETO_K_LIMIT}). If many, compare on hidden blocks."
            )
        else:
            notes.append("No single point sways the fit.")
    label = f"{posterior.label} by {posterior.method}"
    return Diagnosis(label, sites, divergences, bfmi, pareto_k, k_hat, tuple(problems), tuple(notes))


def latent_draws(posterior: Posterior) -> dict[str, Float[np.ndarray, "chain draw *shape"]]:
    """Without the deterministic sites, if the program is there to say which they are."""
    derived = () if posterior.model is None else posterior.program.names("deterministic")
    return {name: value for name, value in posterior.draws.items() if name not in derived}


def _sites(posterior: Posterior) -> pd.DataFrame:
    rows = {}
    for name, value in latent_draws(posterior).items():
        r_hat, ess = mixing_of(value)
        if r_hat.size:
            rows[name.removesuffix(SUBSET)] = {
                "checked": r_hat.size,
                "r_hat_max": r_hat.max(),
                "share_unmixed": np.mean(r_hat > R_HAT_LIMIT),
                "ess_min": ess.min(),
                "ess_median": np.median(ess),
            }
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["checked", "r_hat_max", "share_unmixed", "ess_min", "ess_median"]
    )


def _mixing_problems(sites: pd.DataFrame) -> list[str]:
    unmixed = sites[(sites.share_unmixed > _BY_CHANCE) | (sites.r_hat_max > 1.2)]
    if len(unmixed):
        where = ", ".join(
            f"{name} ({row.share_unmixed:.0%} of {row.checked:.0f})" for name, row in unmixed.iterrows()
        )
        return [
            f"The chains disagree about {where}, with R-hat up to {unmixed.r_hat_max.max():.2f}. "
            "If each is steady, they sit in different modes or have swapped labels: order the components, or look at "
            "quantities that do not depend on labels. If they drift, raise warmup and draws."
        ]
    slow = sites[np.where(sites.checked < 1 / _BY_CHANCE, sites.ess_min, sites.ess_median) < ESS_LIMIT]
    return [
        f"The draws of {', '.join(slow.index)} are worth {slow.ess_min.min():.0f} independent ones. Raise draws."
    ] * bool(len(slow))


def _k_hat(posterior: Posterior) -> float | None:
    if posterior.model is None or np.size(posterior.stats.get("log_guide", ())) < _FEWEST_DRAWS:
        return None
    program = posterior.program
    values = {name: posterior.chains[name] for name in posterior.program.names("latent")}
    draws = averaging.spread(values | {"": posterior.stats["log_guide"]}, _WEIGHTED_DRAWS)
    guide = np.array([draw.pop("") for draw in draws])  # type: ignore[attr-defined]
    with jax.enable_x64(True):
        joint = compiled(lambda draw: log_density(program, (), {}, draw)[0], draws[0])
    weights = np.array(list(thread_map(joint, draws))) - guide
    return float(arviz_versions.psis_loo(-(weights - weights.max())[:, None], 1.0)[1][0])


def _pareto_k(posterior: Posterior) -> Float[np.ndarray, "points"] | None:
    few = sum(value.size for value in posterior.observed.values()) <= _MOST_POINTS
    enough = np.prod(next(iter(posterior.chains.values())).shape[:2]) >= _FEWEST_DRAWS
    if posterior.model is None or not (few and enough) or posterior.why_no_pointwise():
        return None
    return scores.leave_one_out(posterior, _LOO_DRAWS).pareto_k
