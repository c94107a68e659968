"""A NumPyro program together with its data."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from numpyro import handlers
from numpyro.distributions import Distribution, ExpandedDistribution, Independent, MaskedDistribution, Normal
from numpyro.distributions.transforms import IdentityTransform, IndependentTransform, biject_to
from numpyro.infer import init_to_feasible
from numpyro.infer.util import compute_log_probs, log_density
from numpyro.primitives import Messenger

from ...audio import STFT, Clip, InputError
from ...models.features.multichannel import Layout
from ...models.parts.base import Model
from .compiling import once

LARGE = 400  # latent values
_IMPUTED = "_unobserved"  # how NumPyro ends the name of the latent site that `obs_mask` adds

Values = Mapping[str, Any]
"""An array for each site, by name."""


class LogDensityCheck(NamedTuple):
    """One draw of a fit, and the log density that each site had there."""

    values: Values
    densities: Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Program:
    """`model(data, **inputs)`, with what can be learned about it by running it."""

    model: Callable[..., Any]
    data: Any
    inputs: Values = field(default_factory=dict)
    density_check: LogDensityCheck | None = field(default=None, init=False)

    @staticmethod
    def of(model: Callable[..., Any], data: Any, inputs: Values) -> "Program":
        """From a user's arguments, which a model of the zoo checks and puts in its own form."""
        return Program(
            model, *(model.prepared(data, dict(inputs)) if isinstance(model, Model) else (data, inputs))
        )

    def __post_init__(self) -> None:
        if not callable(self.model) or isinstance(self.model, type):
            raise InputError(
                f"The model must be a NumPyro function or an object like GTF(), not {self.model!r}."
            )
        try:
            inspect.signature(self.model).bind(*self.arguments, **self.inputs)
        except TypeError as error:
            raise InputError(f"The model cannot be called with these arguments: {error}.") from None

    @cached_property
    def arguments(self) -> tuple[Any, ...]:
        """The positional arguments. No program ever sees the true samples of a hidden block."""
        if isinstance(self.data, Clip) and len(self.data.hidden):
            return (Clip(self.data.samples, self.data.rate, self.data.mask),)
        return () if self.data is None else (self.data,)

    @property
    def label(self) -> str:
        return label_of(self.model)

    @property
    def from_the_zoo(self) -> bool:
        """Whether the model is one of the library's own, and no subclass or function of a user's."""
        return type(self.model).__module__.startswith("audiobayes.")

    @property
    def rate(self) -> int:
        """The data's sampling rate. With none known, time is counted in samples."""
        return self.data.rate if isinstance(self.data, Clip) else int(self.inputs.get("rate", 1))

    def __call__(self) -> Any:
        with _WholePlates():
            return self.model(*self.arguments, **self.inputs)

    def trace(self, values: Values) -> dict[str, Any]:
        """Run the program with its latent sites set to `values`."""
        return handlers.trace(handlers.substitute(self, data=dict(values))).get_trace()

    def first_trace(self) -> dict[str, Any]:
        """Run the program with any values that its latent sites can take."""
        seeded = handlers.substitute(handlers.seed(self, 0), substitute_fn=_feasible)
        return handlers.trace(seeded).get_trace()

    @cached_property
    def sites(self) -> dict[str, "Site"]:
        """Every sample and deterministic site. Finding them computes and compiles almost nothing."""
        found: dict[str, Site] = {}

        def run() -> None:
            for name, site in self.first_trace().items():
                if site["type"] == "param":
                    raise InputError(f"{name!r} is a numpyro.param. Give it a prior with numpyro.sample.")
                if site["type"] in ("sample", "deterministic"):
                    found[name] = Site.of(site)

        with jax.enable_x64(True):
            jax.eval_shape(run)
        return found

    def names(self, kind: str) -> list[str]:
        return [name for name, site in self.sites.items() if site.kind == kind]

    @cached_property
    def size(self) -> int:
        """The number of latent values."""
        return sum(int(np.prod(self.sites[name].shape)) for name in self.names("latent"))

    @cached_property
    def placeholders(self) -> dict[str, Bool[np.ndarray, "*batch"]]:
        """For each latent site that `obs_mask` added, the elements that nothing reads, since they were observed."""
        names = [
            name
            for name in self.names("latent")
            if name.endswith(_IMPUTED) and name.removesuffix(_IMPUTED) in self.names("deterministic")
        ]

        def masks() -> Values:
            priors = {name: site["fn"] for name, site in self.first_trace().items() if name in names}
            return {name: ~unmasked(prior) for name, prior in priors.items()}

        with jax.enable_x64(True), jax.ensure_compile_time_eval():
            return jax.device_get(masks()) if names else {}

    @property
    def family(self) -> type:
        """The class of the distribution that `observation` gives, or `object` if there is no single one."""
        observed = self.names("observed")
        return self.sites[observed[0]].family if len(observed) == 1 else object

    @property
    def layout(self) -> Layout:
        """For a mixture, how its sources' coefficients become sound."""
        return next(site.layout for site in self.sites.values() if site.layout is not None)

    def observation(self, values: Values) -> tuple[Distribution, Any]:
        """The distribution and the value of the only observed site, or of the waveform behind it."""
        (name,) = self.names("observed")
        site = self.trace(values)[name]
        if getattr(site["fn"], "exact", None) is not None:
            return site["fn"].exact, self.arguments[0].samples
        return site["fn"], site["value"]

    def observed(self, values: Values) -> dict[str, np.ndarray]:
        """The value of every observed site."""

        def run(values: Values) -> Values:
            trace = self.trace(values)
            return {name: trace[name]["value"] for name in self.names("observed")}

        if not self.names("observed"):
            return {}
        return once(run, values)

    def log_density(self, values: Values) -> Float[Array, ""]:
        return log_density(self, (), {}, dict(values))[0]

    def site_densities(self, values: Values) -> dict[str, float]:
        def run(values: Values) -> Values:
            return compute_log_probs(self, (), {}, dict(values))[0]

        with jax.enable_x64(True):
            return {name: float(one) for name, one in once(run, values).items()}

    def with_density_check(self, density_check: LogDensityCheck | None) -> "Program":
        found = copy(self)
        found.__dict__["density_check"] = density_check
        return found

    def verified(self) -> "Program":
        """Itself, if it gives the density that it was fitted with. A function can read globals, and they can change."""
        if self.density_check is None:
            return self
        stale = f"{self.label} no longer gives the density that it was fitted with"
        remedy = "A variable that it reads has changed, or its code has. Restore that, or fit again."
        try:
            now = self.site_densities(self.density_check.values)
        except (TypeError, ValueError, IndexError, KeyError, NameError, AssertionError) as error:
            raise InputError(f"{stale}, and fails on its own draws. {remedy}") from error
        for name in {**self.density_check.densities, **now}:
            before, after = (one.get(name, 0.0) for one in (self.density_check.densities, now))
            if not np.isclose(before, after, rtol=1e-7, atol=1e-6, equal_nan=True):
                raise InputError(f"{stale}: that of {name!r} went from {before:.7g} to {after:.7g}. {remedy}")
        return self

    def conditionals(self, values: Values, name: str) -> Float[np.ndarray, "elements choices"]:
        """The probabilities of each element of a vector of categorical values, given all else."""

        def table(values: Values) -> Array:
            choices = jnp.arange(unwrapped(self.trace(values)[name]["fn"]).support.upper_bound + 1)

            def row(element: Array) -> Array:
                return lax.map(
                    lambda one: self.log_density({**values, name: values[name].at[element].set(one)}), choices
                )

            return jax.nn.softmax(lax.map(row, jnp.arange(len(values[name]))))

        return once(table, values)

    def with_deterministic(self, values: Values) -> dict[str, Any]:
        """The latent values and the deterministic sites that follow from them. `placeholders` get the data."""
        trace = self.trace(values)
        found = {name: trace[name]["value"] for name in self.names("latent") + self.names("deterministic")}
        return found | {name: found[name.removesuffix(_IMPUTED)] for name in self.placeholders}


@dataclass(frozen=True)
class Site:
    """A site's role and layout.

    `kind` is latent, observed, deterministic or factor. A site is `standard` if its prior is N(0, 1).
    `free_shape` is that of a continuous latent site on an unbounded scale.
    """

    kind: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    family: type
    discrete: bool
    layout: Layout | None = None
    standard: bool = False
    free_shape: tuple[int, ...] = ()
    scaled: bool = False  # by `numpyro.handlers.scale`
    transform: STFT | None = None  # whose bins the site's distribution is over
    bounded: bool = False  # a continuous latent site that is sampled as a logarithm, or the like

    @staticmethod
    def of(site: dict[str, Any]) -> "Site":
        shape, fn = np.shape(site["value"]), site.get("fn")
        dims = [f"{site['name']}_dim_{axis}" for axis in range(len(shape))]
        batch = len(shape) - (fn.event_dim if fn is not None else 0)
        for frame in site["cond_indep_stack"]:
            if batch + frame.dim >= 0 and shape[batch + frame.dim] == frame.size:
                dims[batch + frame.dim] = frame.name
        if fn is None:
            return Site("deterministic", tuple(dims), shape, object, False)
        if named := site["infer"].get("event_dims") or getattr(fn, "dims", None):
            dims[-len(named) :] = named
        kind = "factor" if site["infer"].get("is_auxiliary") and site["is_observed"] else "latent"
        kind = "observed" if site["is_observed"] and kind != "factor" else kind
        family = type(getattr(fn, "exact", None) or fn)
        prior, discrete = unwrapped(fn), kind == "latent" and fn.support.is_discrete
        standard = (
            type(prior) is Normal
            and site["scale"] is None
            and all(np.isscalar(one) and one == value for one, value in ((prior.loc, 0), (prior.scale, 1)))
        )
        free_shape, bounded = shape, False
        if kind == "latent" and not discrete:
            with suppress(NotImplementedError):  # only a kernel of the user's can move such a site
                link = biject_to(fn.support)
                free_shape = link.inverse_shape(shape)
                while isinstance(link, IndependentTransform):
                    link = link.base_transform
                bounded = not isinstance(link, IdentityTransform)
        layout = getattr(fn, "layout", None)
        transform = getattr(layout or getattr(fn, "frames", None), "transform", None)
        scaled = site["scale"] is not None and not (np.isscalar(site["scale"]) and site["scale"] == 1)
        return Site(
            kind,
            tuple(dims),
            shape,
            family,
            discrete,
            layout,
            standard,
            free_shape,
            scaled,
            transform,
            bounded,
        )


class _WholePlates(Messenger):
    """A plate with a `subsample_size` takes all of its members, so that the density is exact and needs no key."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "plate" and msg["value"] is None:
            size = msg["args"][0]
            msg.update(args=(size, size), value=jnp.arange(size))


def unmasked(distribution: Any) -> Bool[Array, "*batch"]:
    """The elements that count towards the density, once every wrapper is taken off."""
    counted, inner = jnp.ones(distribution.batch_shape, bool), distribution
    while isinstance(inner, MaskedDistribution | ExpandedDistribution | Independent):
        if isinstance(inner, Independent):
            counted = counted.reshape(*counted.shape, *[1] * inner.reinterpreted_batch_ndims)
        counted, inner = counted & getattr(inner, "_mask", True), inner.base_dist
    return counted


def unwrapped(distribution: Any) -> Any:
    """The distribution without the wrappers that only give it a shape."""
    while isinstance(distribution, Independent | ExpandedDistribution):
        distribution = distribution.base_dist
    return distribution


def _feasible(site: dict[str, Any]) -> Any:
    """A value for each continuous latent site, even one whose prior is improper."""
    return init_to_feasible(site) if site["type"] == "sample" else None


def label_of(model: Any) -> str:
    """The model in words."""
    return repr(model) if isinstance(model, Model) else getattr(model, "__name__", type(model).__name__)
