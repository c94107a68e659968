"""Whether Markov chains have mixed, in numbers and in plain words."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.program import Values
from . import arviz_versions

R_HAT_LIMIT = 1.05
ESS_LIMIT = 100
_MOST_CHECKED = 500  # elements of one site; of more, an evenly spaced choice is checked


class Convergence(NamedTuple):
    r_hat_max: float
    ess_min: float
    divergences: int
    worst: str  # the site with the highest R-hat

    def warnings(self, identified: Values) -> tuple[str, ...]:
        """Given the draws of the identified quantities, which say what can still be trusted."""
        found, real = [], check(identified, {}, certain=True)
        if not real.r_hat_max <= R_HAT_LIMIT:
            sites = f" and about {self.worst} (R-hat {self.r_hat_max:.2f})" * (
                not self.r_hat_max <= R_HAT_LIMIT
            )
            found.append(
                f"The chains disagree about {in_words([real.worst])} (R-hat {real.r_hat_max:.2f}, above "
                f"{R_HAT_LIMIT}){sites}, so the error bars cannot be trusted. Raise warmup and draws, or see diagnose."
            )
        elif not self.r_hat_max <= R_HAT_LIMIT and real.worst:
            found.append(
                f"The chains disagree about {self.worst} (R-hat {self.r_hat_max:.2f}, above {R_HAT_LIMIT}), so its "
                f"error bars cannot be trusted. They agree about {in_words(identified)} (R-hat {real.r_hat_max:.2f})."
            )
        elif not self.r_hat_max <= R_HAT_LIMIT:
            found.append(
                f"The chains disagree about {self.worst} (R-hat {self.r_hat_max:.2f}, above {R_HAT_LIMIT}), "
                "so its error bars cannot be trusted. Raise warmup and draws, or simplify the model."
            )
        elif not self.ess_min >= ESS_LIMIT:
            found.append(f"The draws are worth only {self.ess_min:.0f} independent ones. Raise draws.")
        if self.divergences:
            found.append(
                f"{self.divergences} of the sampler's trajectories diverged, so it may have missed part "
                "of the posterior. Raise warmup, or use tighter priors."
            )
        return tuple(found)


def checked_elements(
    value: Float[np.ndarray, "chain draw *shape"], certain: bool = False
) -> Float[np.ndarray, "chain draw some"]:
    """Without those that never change, if the site is discrete or may otherwise rightly be `certain`."""
    flat = value.reshape(*value.shape[:2], -1)
    if certain or value.dtype.kind in "iub":
        flat = flat[..., np.any(flat != flat[0, 0], axis=(0, 1))]
    return flat[..., :: max(1, -(-flat.shape[2] // _MOST_CHECKED))]


def mixing_of(
    value: Float[np.ndarray, "chain draw *shape"], certain: bool = False
) -> tuple[Float[np.ndarray, "some"], Float[np.ndarray, "some"]]:
    """R-hat and effective sample size of a site's `checked_elements`. A stuck chain has an infinite R-hat."""
    if not (flat := checked_elements(value, certain)).size:
        return np.empty(0), np.empty(0)
    r_hat, ess = arviz_versions.mixing(flat.astype(float))
    return np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(ess)


def check(draws: Values, stats: Values, certain: bool = False) -> Convergence:
    """Over all latent sites."""
    r_hats, sizes = {}, []
    for name, value in draws.items():
        r_hat, ess = mixing_of(value, certain)
        if r_hat.size:
            r_hats[name] = float(r_hat.max())
            sizes.append(float(ess.min()))
    worst = max(r_hats, key=r_hats.__getitem__, default="")
    divergences = int(np.sum(stats.get("diverging", 0)))
    return Convergence(r_hats.get(worst, 1.0), min(sizes, default=np.inf), divergences, worst)


def in_words(identified: Iterable[str]) -> str:
    """
    >>> in_words(["log_likelihood", "total_variance", "signal"])
    'the log-likelihood, the total variance and the signal'
    """
    *first, last = ("the " + name.replace("log_", "log-").replace("_", " ") for name in identified)
    return " and ".join(filter(None, [", ".join(first), last]))


def unmoved_warnings(names: Iterable[str], held: bool) -> tuple[str, ...]:
    """For discrete sites that stayed where every chain began."""
    why = (
        "This method cannot move a discrete site"
        if held
        else "It may be certain, or the sampler may be stuck"
    )
    return tuple(
        f"Some or all of {name} never moved from where every chain began, so it has no R-hat. {why}."
        for name in names
    )
