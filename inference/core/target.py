"""A program's posterior as a function of one unconstrained, roughly whitened vector."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Bool, Float, Int
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.infer import init_to_median, init_to_uniform
from numpyro.infer.util import constrain_fn, potential_energy

from ...audio import InputError
from ...models.features.recording import constant
from .compiling import once, traced
from .program import LARGE, Program, Values


class Start(NamedTuple):
    """Values for a program's sites, and optionally the posterior's rough precision there.

    The precision is of the unconstrained values: each site's diagonal by name, or one matrix over
    all of them in order. It only rescales the space, so a poor one costs time and not correctness.
    `unreliable` names discrete sites that were placed in ignorance of an edit to the program. Samplers
    first climb from the start to a mode, unless that mode is a `trap`.
    """

    values: dict[str, Any]
    precision: Values | Float[np.ndarray, "size size"] | None = None
    unreliable: Collection[str] = ()
    trap: bool = False


@dataclass(frozen=True, eq=False)
class Target:
    """The sites' unconstrained values are `centre + scale @ position`. Make one with `Target(program).at(...)`.

    When the scale comes from the posterior's curvature (`whitened`), the posterior of the position
    is close to a standard normal. L-BFGS, NUTS and SVI then all need far fewer gradients.
    """

    program: Program
    centre: Float[Any, "size"] = None
    scale: Float[Any, "size *size"] = None  # a vector stands for a diagonal matrix
    held: Values = field(default_factory=dict)  # discrete sites, which gradients cannot move
    observed: Values = field(default_factory=dict)  # in place of the program's own data
    whitened: bool = False
    trap: bool = False  # see `Start`
    _traces: dict[Any, Any] = field(default_factory=dict)  # shared with every copy

    def at(self, start: Start, init: Values, key: Array) -> "Target":
        """Centre on `start`. Sites that it and `init` leave out begin near their prior medians."""
        sites = {name: self.program.sites[name] for name in self.program.names("latent")}
        given = [
            name for name, one in start.values.items() if name in sites and np.shape(one) == sites[name].shape
        ]
        values = {**init, **{name: start.values[name] for name in given}}
        free, inside = once(lambda: unconstrained(self.program, values, key))
        for name in (name for name in init if not inside.get(name, True)):
            raise InputError(f"The starting value of {name!r} is outside its prior. Pass a valid init.")
        if not free:
            raise InputError("The program has no continuous latent site, so there is nothing to fit.")
        target = replace(
            self,
            centre=self._packed(free, np),
            scale=self._scale(start, given),
            held={name: np.asarray(values[name]) for name, site in sites.items() if site.discrete},
            whitened=start.precision is not None and all(name in given and inside[name] for name in free),
            trap=start.trap,
        )
        for name in (name for name in target.held if name in start.unreliable and name not in init):
            best = self.program.conditionals(target.values(jnp.zeros(target.size)), name).argmax(axis=1)
            target = replace(target, held={**target.held, name: best})
        return target

    def through(self, values: Values) -> "Target":
        """Centred on values of all the latent sites, with no whitening. They may be traced."""
        centre = self._packed(unconstrained(self.program, values, jax.random.key(0))[0], jnp)
        held = {name: values[name] for name in self.program.names("latent") if name not in self.shapes}
        return replace(self, centre=centre, scale=jnp.ones_like(centre), held=held)

    @property
    def arrays(self) -> dict[str, Any]:
        """All that tells this target from another of its program. `dataclasses.replace` takes them."""
        return {name: getattr(self, name) for name in ("centre", "scale", "held", "observed")}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the continuous latent sites, on an unbounded scale."""
        sites = self.program.sites
        return {
            name: sites[name].free_shape for name in self.program.names("latent") if not sites[name].discrete
        }

    @property
    def large(self) -> bool:
        """Many hundreds of parameters call for fewer draws and looser tolerances."""
        return self.size > LARGE

    @property
    def bounded(self) -> Bool[np.ndarray, "size"]:
        """Which coordinates belong to a site whose values have a bound."""
        flags = {
            name: np.full(shape, self.program.sites[name].bounded) for name, shape in self.shapes.items()
        }
        return self._packed(flags, np)

    @property
    def size(self) -> int:
        return len(self.centre)

    def moved_to(self, position: Float[np.ndarray, "size"]) -> "Target":
        return replace(self, centre=self._flat(position))

    def position_of(self, values: Values, otherwise: Float[np.ndarray, "size"]) -> Float[np.ndarray, "size"]:
        """Where some sites have these values, and the rest are as at another position."""

        def flat(values: Values, position: Array) -> Array:
            return self.through({**self.values(position), **values}).centre

        offset = once(flat, dict(values), otherwise) - self.centre
        return np.linalg.solve(self.scale, offset) if self.scale.ndim == 2 else offset / self.scale

    def _given(self, held: Values, observed: Values) -> Any:
        return handlers.condition(handlers.substitute(self.program, data=dict(held)), dict(observed))

    def _flat(self, position: Any) -> Any:
        return self.centre + (self.scale @ position if self.scale.ndim == 2 else self.scale * position)

    def free(self, position: Float[Array, "size"]) -> dict[str, Array]:
        """The continuous latent sites' values on an unbounded scale."""
        return self.named(self._flat(position))

    def _used(self, name: str) -> Int[np.ndarray, "used"] | slice:
        """The elements of a flattened site that are in a position. Placeholders have no density, and would drift."""
        if (unused := self.program.placeholders.get(name)) is None:
            return slice(None)
        return np.flatnonzero(np.repeat(~unused.ravel(), prod(self.shapes[name]) // unused.size))

    def _packed(self, free: Values, xp: Any) -> Any:
        return xp.concatenate([xp.ravel(free[name])[self._used(name)] for name in self.shapes])

    def named(self, flat: Float[Array, "size"]) -> dict[str, Array]:
        free, first = {}, 0
        for name, shape in self.shapes.items():
            used = self._used(name)
            part = flat[first : (first := first + np.empty(prod(shape), bool)[used].size)]
            whole = part if isinstance(used, slice) else jnp.zeros(prod(shape)).at[used].set(part)
            free[name] = whole.reshape(shape)
        return free

    def _scale(self, start: Start, given: list[str]) -> Float[np.ndarray, "size *size"]:
        """The inverse root of the start's precision, as far as the program has the sites that were `given`."""
        precision = {} if start.precision is None else start.precision
        if isinstance(precision, np.ndarray):
            ends = np.cumsum([np.size(one) for one in start.values.values()])
            rows = dict(zip(start.values, np.split(np.arange(len(precision)), ends[:-1]), strict=True))
            if set(rows) == set(given) == set(self.shapes):
                order = self._packed(rows, np)
                factor = scipy.linalg.cholesky(precision[np.ix_(order, order)])
                return scipy.linalg.solve_triangular(factor, np.eye(len(order)))
            precision = {name: np.diag(precision)[places] for name, places in rows.items()}
        parts = {
            name: np.resize(precision.get(name, 1.0) if name in given else 1.0, prod(shape))
            for name, shape in self.shapes.items()
        }
        return self._packed(parts, np) ** -0.5

    def values(self, position: Float[Array, "size"]) -> Values:
        """The latent sites' values."""
        return constrain_fn(self._given(self.held, {}), (), {}, self.free(position)) | dict(self.held)

    def sites(self, position: Float[Array, "size"]) -> Values:
        """The latent and deterministic sites' values."""
        return self.program.with_deterministic(self.values(position))

    def energy(self, position: Float[Array, "size"]) -> Float[Array, ""]:
        """Minus the log density of the position, up to a constant."""

        def energy(flat: Array, held: Values, observed: Values) -> Array:
            return potential_energy(self._given(held, observed), (), {}, self.named(flat))

        arguments = (self._flat(position), dict(self.held), dict(self.observed))
        leaves, structure = jax.tree.flatten(arguments)
        if (form := (structure, *(one.dtype for one in leaves))) not in self._traces:
            self._traces[form] = traced(energy, *arguments)
        return self._traces[form](*arguments)

    def log_joint(self, position: Float[Array, "size"]) -> Float[Array, ""]:
        """The program's log density at the position, with no term for the change of variables."""
        return self.program.log_density(self.values(position))

    @property
    def log_volume(self) -> Float[Array, ""]:
        """log |det scale|: what whitening takes from an entropy."""
        return jnp.log(jnp.diag(self.scale) if self.scale.ndim == 2 else self.scale).sum()

    def log_jacobian(self, position: Float[Array, "size"]) -> Float[Array, ""]:
        """Of the map from a position to the sites' values."""
        values = self.values(position)
        trace, free = self.program.trace(values), self.free(position)
        links = {name: biject_to(trace[name]["fn"].support) for name in free}
        return self.log_volume + sum(
            links[name].log_abs_det_jacobian(free[name], values[name]).sum() for name in free
        )

    def describe(self, positions: Float[np.ndarray, "count size"]) -> dict[str, np.ndarray]:
        """From positions to latent and deterministic sites."""
        return once(jax.vmap(self.sites), positions)


def unconstrained(
    program: Callable[[], Any], values: Values, key: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each continuous latent site on an unbounded scale, and whether its value lay within its support.

    A site with no value gets its prior's median, and an element outside the support gets zero.
    """
    free, inside = {}, {}

    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        name, support = site["name"], site["fn"].support
        if support.is_discrete:
            return values.get(name)
        if (value := constant(values[name]) if name in values else init_to_median(site)) is None:
            value = init_to_uniform(site)
        found = biject_to(support).inv(value)
        free[name], inside[name] = jnp.where(jnp.isfinite(found), found, 0.0), jnp.isfinite(found).all()
        return biject_to(support)(free[name])

    handlers.substitute(handlers.seed(program, key), substitute_fn=choose)()
    return free, inside
