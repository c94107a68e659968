"""What else can be said of Markov chains, once they are known to have mixed or not."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from numpyro.infer.inspect import get_model_relations

from ...inference import Posterior
from ...inference.core import averaging
from ...inference.results import pooling, signal
from ...inference.results.sources import infer_sources
from ..comparison import scores

BFMI_LIMIT = 0.3
_DRAWS_A_RUN = 4  # about what each run gives to the pooled signal


def latent_draws(posterior: Posterior) -> dict[str, Float[np.ndarray, "chain draw *shape"]]:
    """Without the deterministic sites, if the program is there to say which they are."""
    derived = () if posterior.model is None else posterior.program.names("deterministic")
    return {name: value for name, value in posterior.draws.items() if name not in derived}


def monte_carlo_error(posterior: Posterior) -> dict[str, float]:
    """The standard errors of what a user reads, from the spread between the runs, or with one run its chains.

    That of the `signal` or the `sources` is a share of their posterior standard deviation. `log_likelihood` and
    `elpd`, the score on hidden blocks, are in nats.
    """
    runs = list(pooling.in_groups(posterior, posterior.runs if posterior.runs > 1 else posterior.size[0]))

    def error(means: list) -> float:
        return float(np.sqrt(np.var(means, axis=0, ddof=1).mean() / len(runs)))

    found = {}
    if posterior.model is not None and (posterior.separable or posterior.signal is not None):
        sounds = np.array([_sound(run) for run in runs])
        sd = np.sqrt(np.mean(sounds[:, 1] ** 2) + sounds[:, 0].var(axis=0).mean())
        found["sources" if posterior.separable else "signal"] = error(list(sounds[:, 0])) / (sd or 1.0)
    if posterior.model is not None and posterior.hides:
        found["elpd"] = scores.hidden_blocks(posterior, _DRAWS_A_RUN * len(runs)).mc_se
    elif posterior.identified:
        found["log_likelihood"] = error([run.identified["log_likelihood"].mean() for run in runs])
    return found


def _sound(run: Posterior) -> Float[np.ndarray, "2 *sources time"]:
    """The mean and the standard deviation."""
    program, draws = run.program.verified(), averaging.spread(run.basis, _DRAWS_A_RUN)
    few = {name: np.stack([draw[name] for draw in draws])[None] for name in draws[0]}
    signals: Any = infer_sources(program, [few]).signals if run.separable else [signal.infer(program, few)]
    return np.array([[one.mean for one in signals], [one.sd for one in signals]])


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
        else "The posterior's curvature varies more than one step size can follow."
    )
    return [
        " ".join([*signs, remedy, 'For shorter steps, call fit(..., options={"target_accept_prob": 0.95}).'])
    ]


def still_notes(posterior: Posterior) -> list[str]:
    """Of discrete sites with elements that R-hat cannot judge."""
    notes = []
    for name, value in latent_draws(posterior).items():
        if value.dtype.kind in "iub" and (still := np.ptp(value.astype(int), axis=(0, 1)) == 0).any():
            notes.append(
                f"{name} never moves in {still.sum()} of its {still.size} elements, which so have no R-hat. That "
                "means certainty if the chains came there from different starts, or its other elements move."
            )
    return notes


def _is_hierarchical(posterior: Posterior) -> bool:
    if posterior.model is None:
        return False
    with jax.enable_x64(True):
        parents = get_model_relations(posterior.program)["sample_sample"]
    latent = posterior.program.names("latent")
    return any(set(parents.get(name, ())) - {name} for name in latent)
