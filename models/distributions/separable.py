"""What the distributions of mixtures have in common."""

from abc import abstractmethod
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Complex, Float
from numpyro.distributions import Distribution

from ..features.multichannel import Layout


class Split(NamedTuple):
    """The Gaussian moments of each source's coefficients, and of its image in each channel."""

    mean: Complex[Array, "sources frequency frames"]
    variance: Float[Array, "sources frequency frames"]
    image_mean: Complex[Array, "sources channels frequency frames"]
    image_variance: Float[Array, "sources channels frequency frames"]


class Separable(Distribution):
    """The distribution of a mixture, with its sources summed out. `Posterior.sources` reads them back."""

    layout: Layout

    @abstractmethod
    def split(self, value: Any) -> Split:
        """The sources' moments, given the observed value."""

    @abstractmethod
    def draw_sources(self, value: Any, key: Array) -> tuple[Array, Array]:
        """One joint draw of the sources' coefficients, and of their images."""
