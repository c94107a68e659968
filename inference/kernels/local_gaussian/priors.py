"""The priors of `LocalGaussian` in the form that its kernels take, and how they are read from the program."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jaxtyping import Float
from numpyro.distributions import constraints

from ....models import LocalGaussian
from ....models.features.mixing import PAN_RANGE
from ....models.features.multichannel import Mixture
from ....models.parts.rooms import PLACES, bartlett, place_sizes
from ....models.parts.source_variances import blur, improper_density
from ...core.gamma import Prior
from ...core.reading import Reading


@dataclass(frozen=True)
class InverseGammaField:
    """variance ~ InverseGamma(shape, floor + blur(patches) + atoms @ activations), with gamma priors on those three.

    With no `neighbourhood` there are no patches, and with no `components` no atoms.
    """

    shape: float
    neighbourhood: tuple[int, int] | None
    components: int
    patches: Prior | None = None
    atoms: Prior | None = None
    activations: Prior | None = None

    def scale(self, floor: Any, factors: Any) -> Float[Array, "#sources frequency #frames"]:
        scale = floor + (blur(factors["patches"], self.neighbourhood) if self.neighbourhood else 0)
        return scale + (factors["atoms"] @ factors["activations"] if self.components else 0)

    def gather(self, values: Float[Array, "*sources frequency frames"]) -> Float[Array, "*sources more more"]:
        """The adjoint of `blur`."""
        assert self.neighbourhood
        margins = [(size - 1, size - 1) for size in self.neighbourhood]
        return blur(jnp.pad(values, [(0, 0)] * (values.ndim - 2) + margins), self.neighbourhood)


@dataclass(frozen=True)
class LowRank:
    """variance = atoms @ activations, with inverse-gamma priors on both."""

    components: int
    atoms: Prior
    activations: Prior


VariancePrior = InverseGammaField | LowRank


def read_variances(model: LocalGaussian, reading: Reading, data: Mixture) -> tuple[VariancePrior, Any]:
    """The prior on the variances, and the floor under them."""
    (sources, bins, frames), shape, floor = data.size, model.prior_shape, data.floor
    sizes = {"atoms": (sources, bins, model.components), "activations": (sources, model.components, frames)}

    def prior(name: str, family: type, shape: float, rate: float) -> Prior:
        return Prior(*reading.prior(name, family, sizes[name], single=True, concentration=shape, rate=rate))

    if model.variances == "nmf":
        return LowRank(
            model.components,
            *(prior(name, dist.InverseGamma, shape, model.floor_power**0.5) for name in sizes),
        ), floor
    if shape <= 0:
        reading.latent("variance", dist.ImproperUniform(constraints.positive, (), ()), data.size)
        reading.factor("improper_prior", lambda values: improper_density(values["variance"], shape, floor))
        return InverseGammaField(shape, None, 0), floor

    shape = float(np.ravel(reading.parameter("variance", "concentration", shape))[0])
    if model.variances == "independent":
        rate = reading.parameter("variance", "rate", floor)
        if reading.latent("variance", lambda _: dist.InverseGamma(shape, rate), data.size, root=True):
            return InverseGammaField(shape, None, 0), np.broadcast_to(
                rate, np.broadcast_shapes(rate.shape, floor.shape)
            )
        return InverseGammaField(model.prior_shape, None, 0), floor

    rows, columns = model.neighbourhood
    sizes = {"patches": (sources, bins + rows - 1, frames + columns - 1)} | (
        sizes if model.variances == "hybrid" else {}
    )
    factors = {name: prior(name, dist.Gamma, 0.05, 0.0005 if name == "patches" else 0.005) for name in sizes}
    field = InverseGammaField(shape, model.neighbourhood, model.components * ("atoms" in sizes), **factors)
    if not reading.latent(
        "variance", lambda values: dist.InverseGamma(shape, field.scale(floor, values)), data.size
    ):
        return replace(field, shape=model.prior_shape), floor
    if not shape.is_integer():
        reading.refuse("variance", f"needs a whole number as its shape, not {shape:g}", "gibbs")
    return field, floor


def read_mixing(
    model: LocalGaussian, reading: Reading, data: Mixture
) -> Float[np.ndarray, "2 sources"] | None:
    """The range of each pan angle, if the angles are inferred."""
    (sources, bins, _), channels = data.size, data.channels
    if data.mixing is None and model.infers_pan(channels):
        limits = reading.prior("pan", dist.Uniform, (sources,), low=PAN_RANGE[0], high=PAN_RANGE[1])
        return np.array([np.broadcast_to(one, sources) for one in limits])
    if data.mixing is None:
        (diagonal, lower), pairs = bartlett(channels), channels * (channels - 1) // 2
        reading.latent("spatial_diagonal", diagonal, (sources, bins, channels), root=True)
        reading.latent("spatial_lower", lower, (sources, bins, pairs, 2), root=True)
        places = place_sizes(sources, channels) if model.spatial == "tied" else {}
        for name, sizes in places.items():
            reading.latent(name, dist.Normal(*PLACES[name]), tuple(sizes.values()), root=True)
        reading.together("spatial_diagonal", "spatial_lower", *places)
    return None
