"""A program's posterior as a function of one unconstrained, roughly whitened vector."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float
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
    `doubtful` names discrete sites that were placed in ignorance of an edit to the program.
    """

    values: dict[str, Any]
    precision: Values | Float[np.ndarray, "size size"] | None = None
    doubtful: Collection[str] = ()


@dataclass(frozen=True, eq=False)
class Target:
    """The sites' unconstrained values are `centre + scale @ position`.

    When the scale comes from the posterior's curvature (`whitened`), the posterior of the position
    is close to a standard normal. L-BFGS, NUTS and SVI then all need far fewer gradients.
    """

    program: Program
    shapes: dict[str, tuple[int, ...]]
    centre: Float[np.ndarray, "size"]
    scale: Float[np.ndarray, "size *size"]  # a vector stands for a diagonal matrix
    whitened: bool
    held: Values  # discrete sites, which gradients cannot move
    _traces: dict[str, Any] = field(default_factory=dict)  # shared with every moved or rescaled copy

    @staticmethod
    def at(program: Program, start: Start, init: Values, key: Array) -> "Target":
        """Centre on `start`. Sites that it and `init` leave out begin near their prior medians."""
        sites = {name: program.sites[name] for name in program.names("latent")}
        given = [
            name for name, one in start.values.items() if name in sites and np.shape(one) == sites[name].shape
        ]
        values = {**init, **{name: start.values[name] for name in given}}
        free, inside = once(lambda: unconstrained(program, values, key))
        for name in (name for name in init if not inside.get(name, True)):
            raise InputError(f"The starting value of {name!r} is outside its prior. Pass a valid init.")
        if not free:
            raise InputError("The program has no continuous latent site, so there is nothing to fit.")
        free = {name: free[name] for name in [*given, *sites] if name in free}
        held = {name: values[name] for name, site in sites.items() if site.discrete}
        whitened = start.precision is not None and all(name in given and inside[name] for name in free)
        shapes = {name: one.shape for name, one in free.items()}
        centre = np.concatenate(list(free.values()), None)
        target = Target(program, shapes, centre, _scale(start, given, free), whitened, held)
        for name in (name for name in held if name in start.doubtful and name not in init):
            best = program.conditionals(target.values(jnp.zeros(target.size)), name).argmax(axis=1)
            target = replace(target, held={**target.held, name: best}, _traces={})
        return target

    @property
    def large(self) -> bool:
        """Many hundreds of parameters call for fewer draws and looser tolerances."""
        return self.size > LARGE

    @property
    def size(self) -> int:
        return len(self.centre)

    def moved_to(self, position: Float[np.ndarray, "size"]) -> "Target":
        return replace(self, centre=self._flat(position))

    @property
    def _given(self) -> Any:
        return handlers.substitute(self.program, data=dict(self.held))

    def _flat(self, position: Any) -> Any:
        return self.centre + (self.scale @ position if self.scale.ndim == 2 else self.scale * position)

    def _free(self, position: Float[Array, "size"]) -> dict[str, Array]:
        return self._named(self._flat(position))

    def _named(self, flat: Float[Array, "size"]) -> dict[str, Array]:
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        parts = jnp.split(flat, ends[:-1])
        return {name: part.reshape(self.shapes[name]) for name, part in zip(self.shapes, parts, strict=True)}

    def values(self, position: Float[Array, "size"]) -> Values:
        """The latent sites' values."""
        return constrain_fn(self._given, (), {}, self._free(position)) | dict(self.held)

    def sites(self, position: Float[Array, "size"]) -> Values:
        """The latent and deterministic sites' values."""
        return self.program.with_deterministic(self.values(position))

    def energy(self, position: Float[Array, "size"]) -> Float[Array, ""]:
        """Minus the log density of the position, up to a constant."""
        if "energy" not in self._traces:
            self._traces["energy"] = traced(
                lambda flat: potential_energy(self._given, (), {}, self._named(flat)), np.zeros(self.size)
            )
        return self._traces["energy"](self._flat(position))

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
        trace, free = self.program.trace(values), self._free(position)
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


def _scale(start: Start, given: list[str], free: Values) -> Float[np.ndarray, "size *size"]:
    """The inverse root of the start's precision, as far as the program has the sites that were `given`."""
    precision = {} if start.precision is None else start.precision
    if isinstance(precision, np.ndarray):
        if list(start.values) == given == list(free):
            return scipy.linalg.solve_triangular(scipy.linalg.cholesky(precision), np.eye(len(precision)))
        ends = np.cumsum([np.size(one) for one in start.values.values()])
        precision = dict(zip(start.values, np.split(np.diag(precision), ends[:-1]), strict=True))
    parts = [
        np.resize(precision.get(name, 1.0) if name in given else 1.0, one.size) for name, one in free.items()
    ]
    return np.concatenate(parts) ** -0.5
