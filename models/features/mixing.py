"""How each source reaches the channels, at each frequency."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.fft
from jax import Array
from jaxtyping import Complex, Float, Int

from ...audio import Clip, InputError

PAN_RANGE = (-45.0, 135.0)
"""Half a turn holds every real direction. This half keeps hard left and hard right away from its ends."""
SAME_PAN = 0.01  # degrees


class Mixing(NamedTuple):
    """A source of variance v adds v · root rootᴴ to the channels' covariance.

    Attributes:
        root: Has one column for a point source, and one a channel otherwise.
        steering: The covariance of the channels with the source's own coefficient, divided by v.
        own: The variance of that coefficient, divided by v.
    """

    root: Complex[Array, "sources channels rank frequency"]
    steering: Complex[Array, "sources channels frequency"]
    own: Float[Array, "sources frequency"]

    @property
    def covariance(self) -> Complex[Array, "sources channels channels frequency"]:
        return jnp.einsum("jikf,jlkf->jilf", self.root, self.root.conj())


def panned(pan: Float[Any, "sources"], bins: int) -> Mixing:
    """Gains (cos, sin) of angles in degrees."""
    angle = jnp.radians(jnp.asarray(pan))
    gains = jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)[..., None] * jnp.ones(bins)
    return Mixing(gains[:, :, None], gains, jnp.ones((len(gains), bins)))


def full_rank(
    factor: Complex[Array, "sources frequency channels channels"],
    through: Complex[Array, "sources frequency channels channels"] | None = None,
) -> Mixing:
    """From the lower Cholesky factor of each precision, and a matrix that the result then passes `through`.

    The source's own signal is the mean of its channels.
    """
    root = lower_inverse(factor).conj().mT
    root = jnp.moveaxis(root if through is None else through @ root, 1, -1)
    shared = root.mean(axis=1)
    return Mixing(root, jnp.einsum("jikf,jkf->jif", root, shared.conj()), (abs(shared) ** 2).sum(axis=1))


def lower_inverse(factor: Complex[Array, "*batch size size"]) -> Complex[Array, "*batch size size"]:
    """By forward substitution."""
    rows: list[Any] = []
    for index, unit in enumerate(np.eye(factor.shape[-1])):
        known = sum(factor[..., index, at, None] * row for at, row in enumerate(rows))
        rows.append((unit - known) / factor[..., index, index, None])
    return jnp.stack(rows, axis=-2)


def triangle(
    diagonal: Float[Array, "*batch size"], lower: Float[Array, "*batch pairs 2"]
) -> Complex[Array, "*batch size size"]:
    """The lower triangular matrix with this squared diagonal, and these real and imaginary parts below it."""
    size = diagonal.shape[-1]
    matrix = jnp.sqrt(diagonal)[..., None] * np.eye(size, dtype=complex)
    return matrix.at[..., *np.tril_indices(size, -1)].set(lower[..., 0] + 1j * lower[..., 1])


def convolved(
    filters: Float[np.ndarray, "sources channels taps"], window: Float[np.ndarray, "size"], narrowband: bool
) -> tuple[Mixing, Int[np.ndarray, "sources"]]:
    """Mixing by filters, and the leading delay in samples that was taken off each.

    Convolution is a product in the STFT only for filters much shorter than the window. `narrowband`
    ignores that, as the paper does. Otherwise each tap counts as far as the window overlaps itself
    at that lag, and the rest of the filter's energy is noise that rises and falls with the source.
    """
    size = len(window)
    energy = np.sum(filters**2, axis=1)
    onset = np.argmax(energy > 0.05 * energy.max(axis=1, keepdims=True), axis=1)
    delay = np.where(onset > size // 16, onset - size // 64, 0)
    length = padded_length(filters.shape[-1], window)
    padded = np.pad(filters, ((0, 0), (0, 0), (0, length - filters.shape[-1])))
    response = scipy.fft.rfft([np.roll(one, -lag, axis=-1) for one, lag in zip(padded, delay, strict=True)])
    own = np.ones((len(filters), size // 2 + 1))
    if narrowband:
        steering = response[..., :: length // size]
        return Mixing(steering[:, :, None], steering, own), delay  # type: ignore[arg-type]
    covariance = through_window(response[:, :, None] * response[:, None].conj(), window)
    values, vectors = np.linalg.eigh(np.moveaxis(covariance, -1, 1))
    root = np.moveaxis(vectors * np.sqrt(np.maximum(values, 0))[..., None, :], 1, -1)
    return Mixing(root, through_window(response, window), own), delay  # type: ignore[arg-type]


def padded_length(taps: int, window: Float[np.ndarray, "size"]) -> int:
    """A multiple of the window's length at which no correlation of filters wraps round into the window's."""
    return len(window) * (1 + -(-taps // len(window)))


def through_window(
    spectrum: Complex[np.ndarray, "*lead fine"], window: Float[np.ndarray, "size"]
) -> Complex[np.ndarray, "*lead frequency"]:
    """A spectrum at `padded_length` as an STFT sees it: each lag counts as far as the window overlaps itself."""
    length = 2 * (spectrum.shape[-1] - 1)
    overlap = scipy.fft.irfft(np.abs(scipy.fft.rfft(window, length)) ** 2, length)
    return scipy.fft.rfft(scipy.fft.irfft(spectrum, length) * overlap)[..., :: length // len(window)]


def checked_pan(pan: Any) -> tuple[float, ...]:
    try:
        angles = np.atleast_1d(np.asarray(pan, float))
    except (TypeError, ValueError):
        angles = np.empty(0)
    if angles.ndim != 1 or not angles.size or not np.isfinite(angles).all():
        raise InputError(f"pan must list an angle in degrees for each source, such as 15 45 75, not {pan!r}.")
    apart = np.abs((angles[:, None] - angles + 90) % 180 - 90)
    for first, second in np.argwhere(np.triu(apart < SAME_PAN, 1)):
        raise InputError(
            f"Sources {first + 1} and {second + 1} have the same pan angle ({angles[first]:g} and "
            f"{angles[second]:g} degrees), so nothing tells them apart. Give that angle once."
        )
    return tuple(angles.tolist())


def checked_filters(filters: Any, channels: int | None) -> Float[np.ndarray, "sources channels taps"]:
    try:
        taps = np.asarray(filters, float)
    except (TypeError, ValueError):
        taps = np.empty(0)
    if taps.ndim != 3 or not taps.size or not np.isfinite(taps).all():
        raise InputError(
            "filters must be finite numbers shaped (sources, channels, taps), or a list of clips."
        )
    if channels not in (None, taps.shape[1]):
        raise InputError(
            f"The filters have {taps.shape[1]} channels and the mixture has {channels}. "
            "Give each source's response at every channel."
        )
    for index in np.flatnonzero(~taps.any(axis=(1, 2))):
        raise InputError(f"Filter {index + 1} is silent. Give that source's impulse response.")
    units = taps.reshape(len(taps), -1) / np.linalg.norm(taps, axis=(1, 2))[:, None]
    for first, second in np.argwhere(np.triu(np.abs(units @ units.T) > 1 - 1e-9, 1)):
        raise InputError(
            f"Filters {first + 1} and {second + 1} are the same, so nothing tells their sources apart. "
            "Give that filter once."
        )
    return taps


def stacked_filters(filters: Any, clip: Clip) -> Float[np.ndarray, "sources channels taps"]:
    for index, one in enumerate(filters, 1):
        what = f"The filter {one.name or index}"
        if one.rate != clip.rate:
            raise InputError(
                f"{what} has a rate of {one.rate} Hz, and the mixture {clip.rate} Hz. Resample one to match."
            )
        if one.channels != clip.channels:
            raise InputError(
                f"{what} has {one.channels} channel{'s' * (one.channels > 1)}, and the mixture has "
                f"{clip.channels}. Give each source's response at every channel."
            )
    longest = max(map(len, filters))
    return np.stack([np.pad(one.samples, ((0, 0), (0, longest - len(one)))) for one in filters])
