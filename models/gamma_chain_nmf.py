"""NMF with gamma chains on its activations: Cemgil and Dikmen; Virtanen, Cemgil and Godsill."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import betaln
from jaxtyping import Float
from numpyro import deterministic, sample

from .distributions.spectrogram import Spectrogram
from .features.frames import frames_of
from .parts.base import MonoModel
from .parts.priors import over
from .parts.settings import Count, Positive

_FIRST = (-4.0, 3.0)  # the mean and standard deviation of a chain's first logarithm


class GammaChain(dist.Distribution):
    """Positive values, each tied to the one before through a gamma variable that is integrated out.

        link[n] ~ Gamma(a, a · h[n − 1]),    h[n] ~ Gamma(a, a · link[n])

    So h[n] / h[n − 1] is the ratio of two gamma variables of shape a, the coupling.
    """

    support = dist.constraints.independent(dist.constraints.positive, 1)
    pytree_data_fields = ("coupling",)

    def __init__(self, coupling: Any, length: int) -> None:
        self.coupling = coupling
        super().__init__(event_shape=(length,), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "*batch"]:
        logs = jnp.log(value)
        halves, normaliser = jnp.diff(logs) / 2, betaln(self.coupling, self.coupling)
        steps = -2 * self.coupling * jnp.logaddexp(halves, -halves) - normaliser
        return dist.Normal(*_FIRST).log_prob(logs[..., 0]) + steps.sum(axis=-1) - logs.sum(axis=-1)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Float[Array, "*batch frames"]:
        first, rest = jax.random.split(key)
        above, below = jax.random.loggamma(rest, self.coupling, (2, *self.shape(sample_shape)))
        steps = (above - below).at[..., 0].set(dist.Normal(*_FIRST).sample(first, sample_shape))
        return jnp.exp(jnp.cumsum(steps, axis=-1))


@dataclass(frozen=True, repr=False, kw_only=True)
class GammaChainNMF(MonoModel):
    """NMF whose activations are Markov chains, so that each is near the one before but can also leap.

    How tightly the chains hold is inferred, as `coupling`. Variances are in units of the clip's.

    Args:
        components: The number of atoms.
        atom_shape: Of the prior of each atom in each bin. Smaller is sparser.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(GammaChainNMF(4), num_samples=1)(jax.random.key(0), length=800)["y"].shape
    (1, 800)
    """

    components: Count = field(default=16, kw_only=False)
    atom_shape: Positive = 0.1

    name: ClassVar[str] = "gamma-chain-nmf"
    methods: ClassVar[tuple[str, ...]] = ("langevin", "map", "svi", "nuts", "chees")

    def __call__(self, clip: Any = None, *, rate: int | None = None, length: int | None = None) -> None:
        """The program. With no clip it draws one, of this `rate` and `length`.

        atoms W[f, k] ~ Gamma,    activations H[k, ·] ~ GammaChain(coupling)
        power[f, n] ~ Gamma, with mean Σ_k W[f, k] H[k, n] + noise_variance
        """
        frames, size = frames_of(clip, rate, length), self.components
        bins, count = frames.power.shape
        sparse = dist.Gamma(self.atom_shape, self.atom_shape)

        atoms = sample("atoms", over(sparse, frequency=bins, component=size))
        coupling = sample("coupling", dist.LogNormal(1.0, 1.0))
        activations = sample("activations", over(GammaChain(coupling, count), component=size, frame=count))
        noise = sample("noise_variance", dist.LogNormal(-9.0, 3.5))

        spectrogram = Spectrogram(atoms @ activations, noise, frames)
        sample("power", spectrogram, obs=None if clip is None else frames.power)
        if clip is None:
            deterministic("y", spectrogram.sound(numpyro.prng_key()))

    @property
    def many_modes(self) -> bool:
        return True

    def exchangeable(self) -> dict[str, str]:
        return {"component": "atoms"}
