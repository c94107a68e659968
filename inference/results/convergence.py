"""Whether Markov chains have mixed, in numbers and in plain words."""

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

    def warnings(self) -> tuple[str, ...]:
        found = []
        if not self.r_hat_max <= R_HAT_LIMIT:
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


def mixing_of(
    value: Float[np.ndarray, "chain draw *shape"],
) -> tuple[Float[np.ndarray, "some"], Float[np.ndarray, "some"]]:
    """R-hat and effective sample size of a site's elements. A chain that never moved has an infinite R-hat."""
    flat = np.asarray(value, float).reshape(*value.shape[:2], -1)
    if np.issubdtype(value.dtype, np.integer):  # a discrete site may rightly be certain
        flat = flat[..., np.ptp(flat, axis=(0, 1)) > 0]
    if not flat.size:
        return np.empty(0), np.empty(0)
    r_hat, ess = arviz_versions.mixing(flat[..., :: -(-flat.shape[2] // _MOST_CHECKED)])
    return np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(ess)


def check(draws: Values, stats: Values) -> Convergence:
    """Over all latent sites."""
    r_hats, sizes = {}, []
    for name, value in draws.items():
        r_hat, ess = mixing_of(value)
        if r_hat.size:
            r_hats[name] = float(r_hat.max())
            sizes.append(float(ess.min()))
    worst = max(r_hats, key=r_hats.__getitem__, default="")
    divergences = int(np.sum(stats.get("diverging", 0)))
    return Convergence(r_hats.get(worst, 1.0), min(sizes, default=np.inf), divergences, worst)
