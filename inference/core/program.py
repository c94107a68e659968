"""A NumPyro program together with its data."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.infer import init_to_feasible

from ...audio import Clip, InputError
from ...models.features.multichannel import Layout
from .compiling import compiled

LARGE = 400  # latent values

Values = Mapping[str, Any]
"""An array for each site, by name."""


@dataclass(frozen=True, eq=False)
class Program:
    """`model(data, **inputs)`, with what can be learned about it by running it."""

    model: Callable[..., Any]
    data: Any
    inputs: Values = field(default_factory=dict)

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
        if isinstance(self.data, Clip):
            return (Clip(self.data.samples, self.data.rate, self.data.mask),)
        return () if self.data is None else (self.data,)

    @property
    def rate(self) -> int:
        """The data's sampling rate. With none known, time is counted in samples."""
        return self.data.rate if isinstance(self.data, Clip) else int(self.inputs.get("rate", 1))

    def __call__(self) -> Any:
        return self.model(*self.arguments, **self.inputs)

    def trace(self, values: Values) -> dict[str, Any]:
        """Run the program with its latent sites set to `values`."""
        return handlers.trace(handlers.substitute(self, data=dict(values))).get_trace()

    @cached_property
    def sites(self) -> dict[str, "Site"]:
        """Every sample and deterministic site. Finding them computes and compiles almost nothing."""
        found: dict[str, Site] = {}

        def run() -> None:
            seeded = handlers.substitute(handlers.seed(self, 0), substitute_fn=_feasible)
            for name, site in handlers.trace(seeded).get_trace().items():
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
        return jax.device_get(compiled(run, values)(values))

    def with_deterministic(self, values: Values) -> dict[str, Any]:
        """The latent values and the deterministic sites that follow from them."""
        trace = self.trace(values)
        return {name: trace[name]["value"] for name in self.names("latent") + self.names("deterministic")}


@dataclass(frozen=True)
class Site:
    """A site's role and layout. `kind` is latent, observed, deterministic or factor."""

    kind: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    family: type
    discrete: bool
    layout: Layout | None = None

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
        if named := site["infer"].get("event_dims"):
            dims[-len(named) :] = named
        kind = "factor" if site["infer"].get("is_auxiliary") and site["is_observed"] else "latent"
        kind = "observed" if site["is_observed"] and kind != "factor" else kind
        family = type(getattr(fn, "exact", None) or fn)
        return Site(
            kind,
            tuple(dims),
            shape,
            family,
            kind == "latent" and fn.support.is_discrete,
            getattr(fn, "layout", None),
        )


def _feasible(site: dict[str, Any]) -> Any:
    """A value for each continuous latent site, even one whose prior is improper."""
    return init_to_feasible(site) if site["type"] == "sample" else None
