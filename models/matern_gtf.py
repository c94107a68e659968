"""Sub-bands with Matérn envelopes: Wilkinson, Andersen, Reiss, Stowell and Solin."""

from dataclasses import dataclass
from typing import Any, ClassVar, Literal

from ..audio import InputError
from .gtf import GTF

# A Matérn process is a cascade of equal AR(1) stages. `SubbandSum` needs them a little apart.
_CASCADES = {0.5: (1.0,), 1.5: (0.98, 1.02), 2.5: (0.95, 1.0, 1.05)}


@dataclass(frozen=True, repr=False, kw_only=True)
class MaternGTF(GTF):
    """`GTF` whose bands have smooth envelopes, and so steep skirts.

    The program is that of `GTF`, with another covariance for each band:

        Cov(z[d, t], z[d, t + τ]) = power(level_db[d]) · Matérn(τ; ν, bandwidth_hz[d]) · exp(iω[d]τ)
        y[t] = Σ_d Re z[d, t] + N(0, power(noise_db))

    At a distance Δf from its centre, a band's spectrum is proportional to (1 + (Δf / scale)²)^−(ν + ½). The scale is
    set so that `bandwidth_hz` is still the full width at half maximum. The correlation is within 0.001 of Matérn's,
    for a band that is narrow beside the sampling rate.

    Args:
        smoothness: The paper's ν. At 0.5 this is `GTF`, whose skirts fall by 6 dB an octave. At 1.5 they fall
            by 12 dB, and at 2.5 by 18 dB. The other settings are those of `GTF`.

    >>> import jax
    >>> from numpyro.infer import Predictive
    >>> Predictive(MaternGTF(4, smoothness=2.5), num_samples=2)(jax.random.key(0), length=800)["y"].shape
    (2, 800)
    """

    smoothness: Literal[0.5, 1.5, 2.5] = 1.5  # type: ignore[valid-type]

    name: ClassVar[str] = "matern-gtf"

    @property
    def cascade(self) -> tuple[float, ...]:
        return _CASCADES[self.smoothness]

    def checked(self) -> dict[str, Any]:
        if self.sharp:
            raise InputError("The skirts of MaternGTF follow from its smoothness. Leave out sharp.")
        return super().checked()
