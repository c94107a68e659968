"""The marginal likelihood, by Meng and Wong's bridge sampling.

Half of the draws give a Gaussian that resembles the posterior. Its normaliser is known, and the ratio of
the two is estimated from the other half and from the Gaussian's own draws.

X.-L. Meng and W. H. Wong. "Simulating Ratios of Normalizing Constants via a Simple Identity: A Theoretical
Exploration". Statistica Sinica 6(4), 831–860, 1996.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int
from numpyro import handlers
from numpyro.distributions.transforms import AffineTransform, biject_to
from scipy.optimize import brentq
from scipy.special import expit, logsumexp, softmax

from ...audio import InputError
from ...audio.errors import seed_number
from ...inference import Posterior
from ...inference.core import masks
from ...inference.core.compiling import compiled
from ...inference.core.program import Program, Values, unwrapped
from ...inference.results import convergence
from ...inference.threads import thread_map
from . import symmetry
from .symmetry import Labelling

_MOST_PARAMETERS, _FEWEST_DRAWS = 1000, 200
_PROPOSALS = 4  # for each draw of the posterior that is used
_CURVATURES = 32  # draws at which the Hessian is averaged
_LARGEST_ERROR = 1.0  # nats; beyond it the two distributions barely overlap, and the error is itself unsure
_PROBES, _BATCH = 128, 16


@dataclass(frozen=True)
class Evidence:
    """
    Attributes:
        log_evidence: The logarithm of the density of the data, averaged over the prior.
        se: Its Monte Carlo error, in nats.
        log_relabellings: The part of it that counts modes which differ only in their labels.
    """

    log_evidence: float
    se: float
    log_relabellings: float = 0.0


def evidence(posterior: Posterior, *, seed: int = 0) -> Evidence:
    """The log marginal likelihood of a fit by an exact sampler, for up to 1,000 continuous parameters.

    Members that can swap labels are found, and every relabelling is counted. Chains in different modes are
    integrated apart, and added. A mode that no chain visited is missed, so give `fit` several `runs`.

    An improper prior, a tempered likelihood, a factor, or draws that cannot support the estimate are refused.

    >>> import numpyro
    >>> from audiobayes.inference import fit
    >>> def level(y):
    ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)
    >>> round(evidence(fit(level, np.array([1.0]))).log_evidence, 1)
    -1.5
    """
    seed = seed_number(seed)
    program = _supported(posterior)
    chains, count = posterior.size[0], posterior.size[1] // 4 * 4
    latent = {name: posterior.chains[name][:, :count] for name in program.names("latent")}
    draws: Values = {name: value.reshape(chains * count, *value.shape[2:]) for name, value in latent.items()}
    early = np.tile(np.arange(count // 2) < count // 4, 2 * chains)  # of each half of each chain
    with jax.enable_x64(True):
        first = jax.tree.map(lambda value: value[0], draws)
        _check_proper(program, first)
        density = _mapped(program.log_density, first)
        some = jax.tree.map(lambda value: value[:: len(value) // 4][:4], draws)
        labellings = [
            Labelling.near(axes, _rows(draws, early))
            for axes in symmetry.exchangeable(program, some, density)
        ]
        for labelling in labellings:
            draws = labelling.relabelled(draws)
        forms = [False, True] if _has_normal_hierarchy(program, draws) else [False]
        spaces = [_Space(program, first, standardised) for standardised in forms]
        positions = [space.positions(draws) for space in spaces]
        modes = _modes(program, positions[0].reshape(chains, count, -1)).ravel()
        members = [modes == mode for mode in range(modes.max() + 1)]
        if len(members) > 1 and not all(spaces[0].surround_a_mode(positions[0][one]) for one in members):
            raise InputError(
                f"The chains of {program.label} disagree, and not for lying in different modes. So they cannot give "
                "its evidence. See diagnose(posterior)."
            )
        options = [
            (space, own, [_closest(space, own[early & one]) for one in members])
            for space, own in zip(spaces, positions, strict=True)
        ]
        space, own, closest = min(options, key=lambda one: sum(mismatch for mismatch, _ in one[2]))
        gaussians, generator = [one for _, one in closest if one is not None], np.random.default_rng(seed)
        if len(gaussians) < len(members):
            raise InputError(
                f"The draws of {program.label} are too few for its parameters. Call posterior.extend."
            )

        def excess(index: int, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "count"]:
            """log(joint / Gaussian), where the joint is cut to one labelling and to the region of one mode."""
            joint, values = space.evaluate(positions)
            densities = np.array([one.log_density(positions) for one in gaussians])
            inside = (densities.argmax(axis=0) == index) & np.isfinite(joint)
            for labelling in labellings:
                inside &= np.all(np.diff(labelling.orders(values), axis=1) == 1, axis=1)
            return np.where(inside, joint - densities[index], -np.inf)

        logs, errors = np.transpose(
            [
                _bridge(
                    excess(index, own[one & ~early]).reshape(-1, count // 4),
                    excess(index, gaussian.draws(_PROPOSALS * np.sum(one & ~early), generator)),
                )
                for index, (one, gaussian) in enumerate(zip(members, gaussians, strict=True))
            ]
        )
    log_ratio, se = float(logsumexp(logs)), float(np.linalg.norm(softmax(np.nan_to_num(logs)) * errors))
    if not se <= _LARGEST_ERROR:
        raise InputError(
            f"These draws of {program.label} give its evidence only to within {se:.1f} nats. "
            f"Call posterior.extend(draws={4 * count}), or compare by prediction."
        )
    relabellings = sum(one.log_count for one in labellings)
    return Evidence(log_ratio + relabellings, se, float(relabellings))


def _supported(posterior: Posterior) -> Program:
    if not isinstance(posterior, Posterior):
        raise InputError(f"evidence takes the result of fit, not a {type(posterior).__name__}.")
    program = posterior.program.verified()
    sites, cause = program.sites, None
    framed = any(sites[name].dims[-1:] == ("frame",) for name in program.names("observed"))
    if framed or any(site.scaled for site in sites.values()):
        cause = "its likelihood is tempered, by a scale or by overlapping frames. Compare it on hidden blocks"
    elif factors := program.names("factor"):
        cause = (
            f"the factor {factors[0]!r} may leave it improper. Write that term as a prior or an observed site"
        )
    elif discrete := [name for name, site in sites.items() if site.discrete]:
        cause = f"the site {discrete[0]!r} is discrete. Sum it out, as numpyro.distributions.MixtureSameFamily does"
    elif program.placeholders:
        cause = "it imputes values with obs_mask. Use numpyro.handlers.mask"
    elif program.size > _MOST_PARAMETERS or posterior.moments:
        cause = f"it has {program.size} parameters, and the limit is {_MOST_PARAMETERS}. Compare it on hidden blocks"
    elif posterior.kind != "mcmc":
        cause = f'"{posterior.method}" gives no exact draws. Fit it by "nuts" or "gibbs"'
    elif np.prod(posterior.size) < max(_FEWEST_DRAWS, 2 * program.size):
        cause = f"{np.prod(posterior.size)} draws are too few. Call posterior.extend(draws=1000)"
    elif masks.IGNORED in posterior.warnings:
        cause = masks.IGNORED.removesuffix(".")
    if cause:
        raise InputError(f"{program.label} has no evidence that can be computed: {cause}.")
    return program


def _check_proper(program: Program, values: Values) -> None:
    trace = program.trace(values)
    for name in program.names("latent"):
        if isinstance(unwrapped(trace[name]["fn"]), dist.ImproperUniform | dist.MaskedDistribution):
            raise InputError(
                f"{program.label} has no evidence, since the prior of {name!r} is improper. Make it proper."
            )


def _modes(
    program: Program, positions: Float[np.ndarray, "chain draw size"]
) -> Int[np.ndarray, "chain draw"]:
    """Halves of chains that agree share a mode, which is weighed by its own evidence and not by their number.

    A half that is on its way from one mode to another gets −1.
    """
    checked = convergence.checked_elements(positions)
    halves = checked.reshape(2 * len(checked), -1, checked.shape[2])

    def agree(draws: Float[np.ndarray, "chain draw size"]) -> bool:
        return bool(convergence.mixing(draws)[0].max(initial=0) <= convergence.FAR_OFF)

    modes = np.full(len(halves), 0 if agree(checked) else -1)
    for index in (at for at in np.flatnonzero(modes < 0) if agree(halves[[at]])):
        fellows = (np.append(np.flatnonzero(modes == mode), index) for mode in range(modes.max() + 1))
        modes[index] = next((mode for mode, one in enumerate(fellows) if agree(halves[one])), modes.max() + 1)
    if np.mean(modes >= 0) <= 0.5 or not np.ptp(positions, axis=1).all():
        raise InputError(
            f"The chains of {program.label} drift or are stuck, even once their labels are matched. So they cannot "
            "give its evidence. See diagnose(posterior)."
        )
    return np.repeat(modes, halves.shape[1]).reshape(positions.shape[:2])


def _has_normal_hierarchy(program: Program, draws: Values) -> bool:
    """Whether some Gaussian prior's scale differs between two draws."""
    one, other = (program.trace(jax.tree.map(lambda value, at=at: value[at], draws)) for at in (0, -1))
    pairs = ((unwrapped(one[name]["fn"]), unwrapped(other[name]["fn"])) for name in draws)
    return any(type(a) is dist.Normal and not np.array_equal(a.scale, b.scale) for a, b in pairs)


def _rows(draws: Values, chosen: Any) -> Values:
    return {name: value[chosen] for name, value in draws.items()}


def _mapped(function: Callable[[Any], Any], example: Any) -> Callable[[Any], Any]:
    """The function over a first axis of any length, on all cores."""
    batch = compiled(partial(lax.map, function), jax.tree.map(lambda one: np.stack([one] * _BATCH), example))

    def run(rows: Any) -> Any:
        count = len(jax.tree.leaves(rows)[0])
        places = np.resize(np.arange(count), (-(-count // _BATCH), _BATCH))
        parts = thread_map(lambda at: batch(jax.tree.map(lambda one: one[at], rows)), places)
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)

    return run


class _Space:
    """The latent sites as one unbounded vector.

    If it is `standardised`, Gaussian sites are in units of their prior. That undoes the funnel between a variance and
    the many weights of which the data say little.
    """

    def __init__(self, program: Program, example: Values, standardised: bool) -> None:
        self._program, self._standardised = program, standardised
        blank, self._unravel = ravel_pytree(
            {name: np.zeros(program.sites[name].free_shape) for name in example}
        )
        self.positions = _mapped(self._position, example)
        self._blank = np.asarray(blank)
        self.evaluate = _mapped(self._evaluate, self._blank)

    @cached_property
    def _slope(self) -> Callable[[Any], Any]:
        return _mapped(jax.grad(lambda at: -self._evaluate(at)[0]), self._blank)

    def surround_a_mode(self, positions: Float[np.ndarray, "count size"]) -> bool:
        """Over a whole mode, the slope of the log density averages to zero."""
        slopes = self._slope(positions[:: -(-len(positions) // _PROBES)])
        return bool(np.all(np.abs(slopes.mean(axis=0)) < 0.7 * slopes.std(axis=0)))

    def curvature(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "size size"]:
        """The mean Hessian of minus the log density, by differences, since our likelihoods have only a gradient."""
        slope, steps = self._slope, 1e-4 * positions.std(axis=0)
        found = (
            np.mean([slope(one + np.diag(steps)) - slope(one[None]) for one in positions], axis=0)
            / steps[:, None]
        )
        return (found + found.T) / 2

    def _link(self, distribution: Any) -> Any:
        prior = unwrapped(distribution)
        if self._standardised and type(prior) is dist.Normal:
            return AffineTransform(prior.loc, prior.scale)
        return biject_to(distribution.support)

    def _position(self, values: Values) -> Float[Array, "size"]:
        trace = self._program.trace(values)
        return ravel_pytree({name: self._link(trace[name]["fn"]).inv(one) for name, one in values.items()})[0]

    def _evaluate(self, position: Float[Array, "size"]) -> tuple[Array, Values]:
        free, values, volumes = self._unravel(position), {}, []

        def place(site: dict[str, Any]) -> Any:
            if site["type"] != "sample" or (name := site["name"]) not in free:
                return None
            link = self._link(site["fn"])
            values[name] = link(free[name])
            volumes.append(jnp.sum(link.log_abs_det_jacobian(free[name], values[name])))
            return values[name]

        handlers.substitute(self._program, substitute_fn=place)()
        return self._program.log_density(values) + sum(volumes), values


class _Gaussian(NamedTuple):
    mean: Float[np.ndarray, "size"]
    root: Float[np.ndarray, "size size"]  # the precision is root rootᵀ

    def log_density(self, positions: Float[np.ndarray, "count size"]) -> Float[np.ndarray, "count"]:
        white = (positions - self.mean) @ self.root
        return np.log(self.root.diagonal() / np.sqrt(2 * np.pi)).sum() - np.sum(white**2, axis=1) / 2

    def draws(self, count: int, generator: np.random.Generator) -> Float[np.ndarray, "count size"]:
        return self.mean + np.linalg.solve(self.root.T, generator.normal(size=(len(self.mean), count))).T


def _closest(space: _Space, positions: Float[np.ndarray, "count size"]) -> tuple[float, _Gaussian | None]:
    """The variance of log(joint / Gaussian), and the Gaussian for which it is least.

    One has the draws' covariance, if they are many. Another has the mean curvature, which needs far fewer.
    """
    (count, size), few = positions.shape, positions[:: -(-len(positions) // _PROBES)]
    curved = (
        [space.curvature(positions[:: -(-count // _CURVATURES)])] if count <= max(size, 10) * size else []
    )
    usable = [one for one in curved if np.isfinite(one).all() and np.linalg.eigvalsh(one)[0] > 0]
    if count > (10 if usable else 3) * size:
        usable.append(np.linalg.inv(np.atleast_2d(np.cov(positions.T))))
    gaussians, joint = (
        [_Gaussian(positions.mean(axis=0), np.linalg.cholesky(one)) for one in usable],
        space.evaluate(few)[0],
    )
    found = [(float(np.var(joint - one.log_density(few))), one) for one in gaussians]
    return min(found, key=lambda one: one[0], default=(np.inf, None))


def _bridge(
    of_posterior: Float[np.ndarray, "chain draw"], of_proposals: Float[np.ndarray, "proposals"]
) -> tuple[float, float]:
    """From log(joint / Gaussian) at the draws of each: the log evidence, and Frühwirth-Schnatter's error of it."""
    inside = np.isfinite(of_posterior)  # the others have strayed into the region of another mode
    if not inside.any() or not np.isfinite(of_proposals).any():
        return np.nan, np.inf
    shift = np.log(inside.sum() / len(of_proposals))

    def terms(log_evidence: float) -> tuple[np.ndarray, np.ndarray]:
        """The chance that each draw came from the other distribution."""
        return inside * expit(log_evidence - shift - of_posterior), expit(of_proposals + shift - log_evidence)

    ends = np.append(of_posterior[inside], of_proposals[np.isfinite(of_proposals)].max())
    found = brentq(lambda at: np.subtract(*map(np.sum, terms(at))), ends.min() - 50, ends.max() + 50)
    own, other = terms(found)
    effective = convergence.mixing(own[..., None])[1][0] if np.ptp(own) else own.size
    of_own, of_other = (one.var() / one.mean() ** 2 for one in (own, other))
    variance = of_own / min(effective, own.size) + of_other / len(other)
    return float(found), float(np.sqrt(variance))
