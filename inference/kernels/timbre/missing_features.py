"""The paper's own classifier, for one frame and one mask (Giannoulis, Klapuri and Plumbley, sections 2.2 and 3).

M. Cooke, P. Green, L. Josifovski and A. Vizinho. "Robust Automatic Speech Recognition with Missing and Unreliable
Acoustic Data". Speech Communication 34(3), 2001.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float


def log_likelihood(
    mean: Float[Array, "classes bands"],
    covariance: Float[Array, "classes bands bands"],
    levels: Float[Array, "bands"],
    present: Bool[Array, "bands"],
    clean: Bool[Array, "bands"],
    bounded: bool = True,
) -> Float[Array, "classes"]:
    """The logarithm of eq. 17, but for the prior and for terms that all classes share.

    A clean band is predicted from the two clean ones below it (eq. 12). An obscured one is known only
    to lie below its level, and is predicted from the two nearest clean ones (eq. 16). With one such band
    the difference is not conditioned on anything, and with none the band says nothing.
    """
    bands, clean = np.arange(len(levels)), clean & present
    distance = np.abs(bands[:, None] - bands) + 0.1 * (bands > bands[:, None])
    cost = jnp.where(clean & jnp.where(clean[:, None], bands < bands[:, None], True), distance, jnp.inf)
    near = cost.argmin(axis=1)
    rest = jnp.where(bands == near[:, None], jnp.inf, cost)
    far, has_near, has_far = rest.argmin(axis=1), cost.min(axis=1) < jnp.inf, rest.min(axis=1) < jnp.inf

    def between(a: Any, b: Any, c: Any, d: Any) -> Array:
        """The covariance of level a − level b with level c − level d."""
        return covariance[:, a, c] - covariance[:, a, d] - covariance[:, b, c] + covariance[:, b, d]

    error, shared = levels - mean, has_far * between(bands, near, near, far)
    gain = shared / jnp.where(has_far, between(near, far, near, far), 1)  # eqs. 19 and 20
    variance = jnp.where(has_near, between(bands, near, bands, near) - gain * shared, 1)
    z = (error - error[:, near] - gain * (error[:, near] - error[:, far])) / jnp.sqrt(variance)
    density, below = -(z**2) / 2, jax.scipy.special.log_ndtr(z)
    terms = jnp.where(clean, density - jnp.log(variance) / 2, below if bounded else 0)
    return jnp.sum(jnp.where(present & has_near, terms, 0), axis=1)
