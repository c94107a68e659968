"""Gibbs and EM for `BinauralMixture`, as pure functions. Given the assignments, a few sums say everything."""

from itertools import accumulate
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import i0e, i1e
from jaxtyping import ArrayLike, Bool, Float

from ....models.distributions.cue_mixture import SHARPNESS, Talkers, assign
from ...core import gamma
from ...core.program import Values


class Problem(NamedTuple):
    """`features` holds the map's level, its square, and the cosine and sine of its phase. The rest are priors.

    `shape` and `scale` are of the gamma priors on the precisions of level and of phase.
    """

    cues: Float[Array, "2 frequency frames"]
    significant: Bool[Array, "frequency frames"]
    features: Float[Array, "positions 4 frequency"]
    shape: Float[Array, "2 sources frequency"]
    scale: Float[Array, "2 sources frequency"]
    concentration: Float[Array, "frequency parts"]
    log_prior: Float[Array, "sources positions"]

    def talkers(self, values: Values) -> Talkers:
        level, _, cosine, sine = jnp.moveaxis(self.features[values["position"]], 1, 0)
        return Talkers(
            values["weight"],
            level,
            jnp.arctan2(sine, cosine),
            values["level_variance"],
            values["phase_precision"],
        )


class Sums(NamedTuple):
    """Over each source's bins. All but `bins` weigh a bin by its sharpness."""

    bins: Float[Array, "sources kinds frequency"]
    one: Float[Array, "sources frequency"]
    level: Float[Array, "sources frequency"]
    square: Float[Array, "sources frequency"]
    cosine: Float[Array, "sources frequency"]
    sine: Float[Array, "sources frequency"]

    @staticmethod
    def of(problem: Problem, shares: Float[Array, "sources kinds frequency frames"]) -> "Sums":
        level, phase = problem.cues
        terms = problem.significant * jnp.stack(
            [jnp.ones_like(level), level, level**2, jnp.cos(phase), jnp.sin(phase)]
        )
        totals = jnp.einsum("jkft,sft->sjkf", shares, terms)
        return Sums(totals[0], *jnp.einsum("sjkf,k->sjf", totals, SHARPNESS))

    def slopes(self, values: Values) -> Float[Array, "sources 4 frequency"]:
        """The log-likelihood of a position is its features times these."""
        tight, concentration = 1 / values["level_variance"], values["phase_precision"]
        return jnp.stack(
            [
                tight * self.level,
                -tight * self.one / 2,
                concentration * self.cosine,
                concentration * self.sine,
            ],
            1,
        )

    def rates(self, problem: Problem, position: Array) -> tuple[Array, Array]:
        """What multiplies the precisions of level and of phase in minus the log posterior."""
        level, square, cosine, sine = jnp.moveaxis(problem.features[position], 1, 0)
        return (
            problem.scale[0] + (self.square - 2 * level * self.level + square * self.one) / 2,
            problem.scale[1] + self.one - cosine * self.cosine - sine * self.sine,
        )

    def parts(self, problem: Problem) -> Float[Array, "frequency parts"]:
        """The Dirichlet posterior of the weights."""
        own = self.bins.sum(axis=1)
        return problem.concentration + jnp.vstack([own, problem.significant.sum(axis=1) - own.sum(axis=0)]).T


def position_scores(problem: Problem, sums: Sums, values: Values) -> Float[Array, "sources positions"]:
    return problem.log_prior + jnp.einsum("nsf,jsf->jn", problem.features, sums.slopes(values))


def sweep(problem: Problem, values: Values, key: Array) -> Values:
    """Draw the assignments, then positions, spreads and weights. The assignments are then forgotten."""
    keys = jax.random.split(key, 6)
    shares = assign(problem.talkers(values), problem.cues)[0]
    flat = shares.reshape(-1, *shares.shape[2:])
    mark = jax.random.uniform(keys[0], flat.shape[1:], jnp.float32)
    pick = sum((reached <= mark).astype(jnp.int8) for reached in accumulate(flat))
    chosen = jnp.equal(pick, np.arange(len(flat), dtype=np.int8)[:, None, None])
    sums = Sums.of(problem, chosen.reshape(shares.shape).astype(shares.dtype))

    position = jax.random.categorical(keys[1], position_scores(problem, sums, values))
    shape, (level_rate, phase_rate) = problem.shape + sums.bins.sum(axis=1) / 2, sums.rates(problem, position)
    tight = gamma.redraw(keys[2], shape[0], level_rate, 1 / values["level_variance"])
    # The gamma would be exact for normal errors. A Metropolis step corrects it to von Mises.
    old = values["phase_precision"]
    trial = gamma.redraw(keys[3], shape[1], phase_rate, old)
    accepted = jnp.log(jax.random.uniform(keys[4], old.shape)) < _excess(sums, trial) - _excess(sums, old)
    # Weights with a fresh total are independent gammas, whose step keeps the Dirichlet invariant.
    total_key, weight_key = jax.random.split(keys[5])
    parts = sums.parts(problem)
    scaled = values["weight"] * jax.random.gamma(total_key, parts.sum(axis=1, keepdims=True))
    scaled = gamma.redraw(weight_key, parts, jnp.ones(()), scaled)
    return {
        "position": position,
        "weight": scaled / scaled.sum(axis=1, keepdims=True),
        "level_variance": 1 / tight,
        "phase_precision": jnp.where(accepted, trial, old),
    }


def _excess(sums: Sums, precision: Float[Array, "sources frequency"]) -> Float[Array, "sources frequency"]:
    concentration = precision[:, None] * SHARPNESS[:, None]
    return -jnp.sum(sums.bins * jnp.log(i0e(concentration) * jnp.sqrt(concentration)), axis=1)


@jax.jit
def em_step(problem: Problem, values: Values) -> tuple[Values, Float[Array, ""]]:
    """One round towards the mode in unconstrained units, and the log density there before it."""
    shares, density = assign(problem.talkers(values), problem.cues)
    sums = Sums.of(problem, shares)
    position = position_scores(problem, sums, values).argmax(axis=1)
    (level_rate, phase_rate), parts = sums.rates(problem, position), sums.parts(problem)

    def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = jnp.sqrt(bounds[0] * bounds[1])
        concentration = middle[:, None] * SHARPNESS[:, None]
        slope = jnp.sum(
            sums.bins * SHARPNESS[:, None] * (1 - i1e(concentration) / i0e(concentration)), axis=1
        )
        rising = problem.shape[1] / middle + slope > phase_rate
        return jnp.where(rising, middle, bounds[0]), jnp.where(rising, bounds[1], middle)

    bounds = (problem.shape[1] / phase_rate, (problem.shape[1] + sums.bins.sum(axis=1)) / phase_rate)
    found = {
        "position": position,
        "weight": parts / parts.sum(axis=1, keepdims=True),
        "level_variance": level_rate / (problem.shape[0] + sums.bins.sum(axis=1) / 2),
        "phase_precision": lax.fori_loop(0, 20, halve, bounds)[0],
    }
    return found, jnp.sum(problem.significant * density) + _log_prior(problem, values)


def _log_prior(problem: Problem, values: Values) -> Float[Array, ""]:
    scaled = problem.scale * jnp.stack([1 / values["level_variance"], values["phase_precision"]])
    alpha = problem.concentration
    spreads = jnp.sum(problem.shape * jnp.log(scaled) - scaled - gamma.log_gamma(problem.shape))
    weights = (
        jnp.sum(alpha * jnp.log(values["weight"]) - gamma.log_gamma(alpha))
        + gamma.log_gamma(alpha.sum(axis=1)).sum()
    )
    return problem.log_prior[np.arange(len(problem.log_prior)), values["position"]].sum() + spreads + weights


@jax.jit
def first_values(problem: Problem, position: ArrayLike) -> Values:
    level, phase = problem.scale / problem.shape
    weight = problem.concentration / problem.concentration.sum(axis=1, keepdims=True)
    return {"position": position, "weight": weight, "level_variance": level, "phase_precision": 1 / phase}
