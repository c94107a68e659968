"""Drawing parameters and data from a model's prior, for tests of its samplers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from ...audio import InputError
from ...inference.core.program import Values

Step = Callable[[Values, Values, Array], Values]
"""From latent values, observed values and a key to new latent values, as a pure JAX function."""


class Simulator(NamedTuple):
    """`model(**inputs)` draws its data, at the site `observed` or else the last that is sampled."""

    model: Callable[..., Any]
    observed: str | None
    inputs: dict[str, Any]

    def sites(self, key: Array, values: Values) -> dict[str, Any]:
        given = handlers.substitute(handlers.seed(self.model, key), dict(values))
        return {
            name: site
            for name, site in handlers.trace(given).get_trace(**self.inputs).items()
            if site["type"] == "sample"
        }

    def draw(self, key: Array) -> tuple[dict[str, Array], dict[str, Array]]:
        """The latent values and the data."""
        sites = self.sites(key, {})
        name = self.observed or list(sites)[-1]
        if name not in sites or any(site["is_observed"] for site in sites.values()):
            raise InputError(
                f"The model must draw {name!r}, observe nothing and use no factor. Leave the data out."
            )
        values = {one: site["value"] for one, site in sites.items()}
        return values, {name: values.pop(name)}

    def given(self, data: Values) -> None:
        """The program that observes these data. It is seeded for the sound that it may draw, which is hidden."""
        program = handlers.seed(handlers.condition(self.model, dict(data)), 0)
        handlers.block(program, hide_fn=lambda site: site["type"] == "deterministic")(**self.inputs)

    def quantities(self, key: Array, values: Values, data: Values) -> dict[str, Array]:
        """Each site on an unbounded scale, and the log-likelihood. Without that, a sampler could ignore the data."""
        sites, ((name, observed),) = self.sites(key, {**values, **data}), data.items()
        found = {"log-likelihood": jnp.sum(sites.pop(name)["fn"].log_prob(observed))}
        for name, site in sites.items():
            support = site["fn"].support
            found[name] = site["value"] if support.is_discrete else biject_to(support).inv(site["value"])
        return found
