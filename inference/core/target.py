"""A program's posterior as a function of one unconstrained, roughly whitened vector."""

from dataclasses import dataclass, replace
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
from numpyro.infer.util import constrain_fn, log_density, potential_energy

from ...audio import InputError
from ...models.features.recording import constant
from .compiling import compiled
from .program import LARGE, Program, Values


class Start(NamedTuple):
    """Values for a program's sites, and optionally the posterior's rough precision there.

    The precision is over the unconstrained values, flattened in the order of `values`. It only
    rescales the space for the optimiser and the sampler: a poor one costs time, not correctness.
    """

    values: dict[str, Any]
    precision: Float[np.ndarray, "size size"] | None = None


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

    @staticmethod
    def at(program: Program, start: Start, key: Array) -> "Target":
        """Centre on `start`. Sites that it leaves out begin near their prior medians."""
        latent = [name for name in program.names("latent") if not program.sites[name].discrete]
        for name in program.names("latent"):
            if name not in latent and name not in start.values:
                raise InputError(
                    f"{name!r} is discrete. Sum it out, hold it with init, or pass a kernel that samples it."
                )
        if not latent:
            raise InputError("The program has no continuous latent site, so there is nothing to fit.")
        held = {name: value for name, value in start.values.items() if program.sites[name].discrete}
        free = jax.device_get(compiled(lambda: _unconstrained(program, start.values, key))())
        for name, value in free.items():
            if not np.isfinite(value).all():
                raise InputError(f"The starting value of {name!r} is outside its prior. Pass a valid init.")
        given = [name for name in start.values if name not in held]
        complete = set(given) == set(latent)
        shapes = {name: free[name].shape for name in (given if complete else latent)}
        centre = np.concatenate([free[name].ravel() for name in shapes])
        if start.precision is None or not complete:
            return Target(program, shapes, centre, np.ones(len(centre)), whitened=False, held=held)
        return Target(program, shapes, centre, _inverse_root(start.precision), whitened=True, held=held)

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
        ends = np.cumsum([int(np.prod(shape)) for shape in self.shapes.values()])
        parts = jnp.split(self._flat(position), ends[:-1])
        return {name: part.reshape(self.shapes[name]) for name, part in zip(self.shapes, parts, strict=True)}

    def values(self, position: Float[Array, "size"]) -> Values:
        """The latent sites' values."""
        return constrain_fn(self._given, (), {}, self._free(position)) | dict(self.held)

    def energy(self, position: Float[Array, "size"]) -> Float[Array, ""]:
        """Minus the log density of the position, up to a constant."""
        return potential_energy(self._given, (), {}, self._free(position))

    def log_joint(self, position: Float[Array, "size"]) -> Float[Array, ""]:
        """The program's log density at the position, with no term for the change of variables."""
        return log_density(self.program, (), {}, dict(self.values(position)))[0]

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
        each = jax.vmap(lambda position: self.program.with_deterministic(self.values(position)))
        return jax.device_get(compiled(each, positions)(positions))


def _unconstrained(program: Program, values: Values, key: Array) -> dict[str, Array]:
    def choose(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"]:
            return None
        if site["name"] in values:
            return values[site["name"]] if site["fn"].support.is_discrete else constant(values[site["name"]])
        median = init_to_median(site)
        return init_to_uniform(site) if median is None else median

    trace = handlers.trace(handlers.substitute(handlers.seed(program, key), substitute_fn=choose)).get_trace()
    return {
        name: biject_to(trace[name]["fn"].support).inv(trace[name]["value"])
        for name in program.names("latent")
        if not program.sites[name].discrete
    }


def _inverse_root(precision: Float[np.ndarray, "size *size"]) -> Float[np.ndarray, "size *size"]:
    if precision.ndim == 1:
        return precision**-0.5
    return scipy.linalg.solve_triangular(scipy.linalg.cholesky(precision), np.eye(len(precision)))
