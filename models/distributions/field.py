"""One layer of deformations: a grid of kernels, each of which carries a patch from one frame to the next."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view

_LEAK = 1e-4  # so that a sharp edge between two voices is not impossible


@dataclass(frozen=True)
class Field:
    """X[patch, t] ≈ kernel · X[wider patch, t − 1] (eq. 1), with neighbouring kernels alike.

    Attributes:
        reach: The largest shift in bins, (N_W − 1) / 2.
        fractions: The shifts from each whole bin to the next.
        patch: Bins in a patch, N_C.
        stiffness: How fast the potential falls with each bin of difference in shift, along time and frequency.
        weight: The power of each patch's likelihood. Patches overlap, and would count each bin many times.
        centred: Take each patch's mean out of its error, so that a change of level is no evidence.
    """

    reach: int
    fractions: tuple[float, ...]
    patch: int
    stiffness: tuple[float, float]
    weight: float
    centred: bool = True

    @cached_property
    def shifts(self) -> Float[np.ndarray, "kernels"]:
        """In bins a frame, upwards."""
        return np.append(np.add.outer(np.arange(-self.reach, self.reach), self.fractions), self.reach)

    @cached_property
    def kernels(self) -> Float[np.ndarray, "kernels taps"]:
        """The rows w of eq. 3. Tap i weighs the bin i − reach above, so an upward shift draws on bins below."""
        return np.maximum(1 - np.abs(np.arange(-self.reach, self.reach + 1) + self.shifts[:, None]), 0)

    @cached_property
    def potentials(self) -> Float[np.ndarray, "2 kernels kernels"]:
        """Between neighbours in time, and in frequency."""
        return np.exp(-np.multiply.outer(self.stiffness, np.abs(self.shifts[:, None] - self.shifts))) + _LEAK

    @property
    def freedom(self) -> int:
        return self.patch - self.centred

    def taps(self, level: Float[Any, "frequency frames"]) -> list[Float[Array, "frequency steps"]]:
        """The bins of the previous frame that can explain each bin. A spectrum mirrors at its ends."""
        padded = jnp.pad(level[:, :-1], ((self.reach, self.reach), (0, 0)), "reflect")
        return [padded[at : at + len(level)] for at in range(2 * self.reach + 1)]

    def errors(self, level: Float[Any, "frequency frames"]) -> Float[Array, "frequency steps kernels"]:
        """Of each kernel."""
        predicted = jnp.stack(self.taps(level), axis=-1) @ self.kernels.T.astype(level.dtype)
        return self.patch_errors(level[:, 1:, None] - predicted)

    def patch_errors(self, residual: Float[Array, "frequency *rest"]) -> Float[Array, "frequency *rest"]:
        """The squared error over the patch around each bin."""
        total = _window_sum(residual**2, self.patch // 2)
        return total - _window_sum(residual, self.patch // 2) ** 2 / self.patch if self.centred else total

    @partial(jax.jit, static_argnums=0)
    def usable(self, observed: Bool[Any, "frequency frames"]) -> Bool[Array, "frequency steps"]:
        """Where a patch and all that could explain it were observed."""
        missing, half = 1.0 - observed, self.patch // 2
        return _window_sum(missing[:, 1:], half) + _window_sum(missing[:, :-1], half + self.reach) == 0

    def log_likelihood(
        self, errors: Float[Array, "frequency steps *kernels"], variance: Float[Array, "frequency 1 *kernels"]
    ) -> Array:
        """Eq. 4."""
        return -self.weight * (errors / variance + self.freedom * jnp.log(2 * np.pi * variance)) / 2

    @property
    def any_kernel(self) -> dist.Distribution:
        """No preference among the kernels: `smoothness` is their prior."""
        return dist.Categorical(logits=np.zeros(len(self.shifts))).mask(False)

    @partial(jax.jit, static_argnums=0)
    def smoothness(self, kernel: Int[Array, "frequency steps"]) -> Float[Array, ""]:
        """The log potentials between all neighbours, which are not normalised."""
        along_time, along_frequency = jnp.log(self.potentials)
        return (
            along_time[kernel[:, :-1], kernel[:, 1:]].sum() + along_frequency[kernel[:-1], kernel[1:]].sum()
        )

    @partial(jax.jit, static_argnums=0)
    def evidence(
        self,
        level: Float[Array, "frequency frames"],
        kernel: Int[Array, "frequency steps"],
        variance: Float[Array, "frequency"],
        usable: Any = True,
    ) -> Float[Array, ""]:
        """The log-likelihood of the usable patches, each predicted by its own kernel."""
        before = jnp.pad(level[:, :-1], ((self.reach, self.reach + 1), (0, 0)), "reflect")
        whole, part = np.divmod(self.reach - self.shifts, 1)
        tap, share = jnp.asarray(whole, np.int32)[kernel], jnp.asarray(part)[kernel]
        pick = partial(jnp.take_along_axis, before, axis=0, mode="promise_in_bounds")

        def add(sums: tuple[Array, Array], rows: Any) -> tuple[tuple[Array, Array], None]:
            source = rows[:, None] + tap
            residual = level[rows, 1:] - (1 - share) * pick(source) - share * pick(source + 1)
            return (sums[0] + residual, sums[1] + residual**2), None

        rows = np.pad(np.arange(len(level), dtype=np.int32), self.patch // 2, "reflect")
        (total, squares), _ = lax.scan(add, (0 * share, 0 * share), sliding_window_view(rows, len(level)))
        errors = squares - self.centred * total**2 / self.patch
        return jnp.sum(usable * self.log_likelihood(errors, variance[:, None]))

    @partial(jax.jit, static_argnums=0)
    def matching(
        self,
        level: Float[Array, "frequency frames"],
        usable: Bool[Array, "frequency steps"],
        templates: Float[Array, "frequency templates"],
        variance: Float[Array, "frequency templates"],
    ) -> Float[Array, "steps templates"]:
        """The log-likelihood of each frame's patches if a template, and not the frame before, predicts them."""
        errors = self.patch_errors(level[:, 1:, None] - templates[:, None])
        return jnp.sum(usable[..., None] * self.log_likelihood(errors, variance[:, None]), axis=0)


def _window_sum(values: Any, half: int) -> Array:
    padded = jnp.pad(values, [(half, half)] + [(0, 0)] * (values.ndim - 1), "reflect")
    return lax.reduce_window(
        padded, 0.0, lax.add, (2 * half + 1,) + (1,) * (values.ndim - 1), (1,) * values.ndim, "VALID"
    )
