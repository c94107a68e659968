"""Exact answers for an `ARProcess` with fixed parameters: its signal, and its held-out densities."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ....audio import Clip, InputError
from ....models.distributions.ar_process import ARProcess
from ...core import averaging, hooks
from ...core.program import Program, Values
from .unknown import Layout, Unknown, errors, pressure

_PARAMETER_DRAWS = 128  # clicks and excesses get their spread from the draws alone
_FREQUENCIES = np.pi * np.geomspace(0.005, 0.99, 32)


@hooks.signal_draws.register(ARProcess)
def _(program: Program, draws: list[Values], seed: int) -> Iterator[Float[np.ndarray, "time"]]:
    def draw(process: ARProcess, value: Array, key: Array) -> Array:
        return process.damage.offset + process.filled(value, key)[0]

    return averaging.for_each(program, draw, draws, jax.random.split(jax.random.key(seed), len(draws)))


def _check_unclipped(program: Program) -> None:
    if "excess" in program.sites:
        raise InputError(
            "A clipped sample has a probability and no density, so this fit has no score that others could "
            "share. Compare the models on a part that is not clipped."
        )


class _Given(NamedTuple):
    """One draw's process in NumPy. `clean` has zeros at the `missing` samples."""

    clean: Float[np.ndarray, "time"]
    whitener: Float[np.ndarray, "lags"]
    weights: Float[np.ndarray, "time"]
    opening: Float[np.ndarray, "time"]  # the precision of the first samples, and zero for the rest
    offset: float
    missing: Int[np.ndarray, "missing"]

    def unknown(self, places: Int[np.ndarray, "places"]) -> Unknown:
        layout, extra = Layout(places, self.weights, len(self.whitener) - 1), self.opening[places]
        return Unknown(layout, self.clean, self.whitener, self.weights, extra, 0 * extra)

    def log_density(self, block: Int[np.ndarray, "block"]) -> float:
        """Of these samples, given all others that are not missing. Only the gaps that reach them matter."""
        order, places = len(self.whitener) - 1, np.union1d(self.missing, block)
        groups = np.cumsum(np.diff(places, prepend=places[0]) > order)
        places = places[np.isin(groups, groups[np.isin(places, block)])]
        part = slice(max(0, places[0] - order), places[-1] + order + 1)
        near = self._replace(clean=self.clean[part], weights=self.weights[part], opening=self.opening[part])
        both, gaps = near.unknown(places - part.start), near.unknown(np.setdiff1d(places, block) - part.start)
        value = near.clean[places - part.start]
        value[~np.isin(places, block)] = gaps.mean
        return both.log_density(value) - gaps.log_density(gaps.mean)


def _each(program: Program, draws: list[Values], clip: Clip | None = None) -> Iterator[_Given]:
    """With a `clip`, its hidden blocks are revealed."""

    def given(process: ARProcess, value: Array) -> _Given:
        if clip is not None:
            damage = process.damage._replace(missing=np.flatnonzero(~clip.revealed().mask))
            process = ARProcess(process.coefficients, process.noise, opening=process.opening, damage=damage)
        clean, opening = (
            process.clean(value if clip is None else clip.samples),
            process.early / process.opening,
        )
        offset, missing = process.damage.offset, process.damage.missing
        return _Given(clean, process.whitener, process.weights, opening, offset, missing)  # type: ignore[arg-type]

    return averaging.for_each(program, given, draws)


@hooks.signal_moments.register(ARProcess)
def _(program: Program, values: Values) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for one in _each(program, averaging.spread(values, _PARAMETER_DRAWS)):
        found, mean, variance = one.unknown(one.missing).moments(), one.clean.copy(), np.zeros(len(one.clean))
        mean[one.missing], variance[one.missing] = found.mean, found.variance
        yield one.offset + mean, variance


@hooks.pointwise.register(ARProcess)
def _(program: Program, draws: list[Values]) -> Iterator[Float[np.ndarray, "time"]]:
    _check_unclipped(program)
    for one in _each(program, draws):
        yield _left_out(one)


def _left_out(one: _Given) -> Float[np.ndarray, "time"]:
    """A sample's precision is its diagonal entry, less what passes through the gaps that it borders on."""
    order, clean, squares = len(one.whitener) - 1, one.clean.copy(), one.whitener**2
    precision = errors(one.weights[::-1], squares)[::-1] + one.opening
    for group in np.split(one.missing, np.flatnonzero(np.diff(one.missing) > 2 * order) + 1):
        if len(group):
            part = slice(max(0, group[0] - 2 * order), group[-1] + 2 * order + 1)
            near = one._replace(clean=one.clean[part], weights=one.weights[part], opening=one.opening[part])
            gap, times = near.unknown(group - part.start), np.arange(len(near.clean))
            borders = np.setdiff1d(times, group - part.start)
            rows = [pressure(1.0 * (times == at), one.whitener, near.weights) for at in group - part.start]
            through = np.sum(gap.whitened(np.array(rows)[:, borders]) ** 2, axis=0)
            clean[group], precision[part.start + borders] = (
                gap.mean,
                precision[part.start + borders] - through,
            )
    pull = pressure(clean, one.whitener, one.weights) + one.opening * clean
    found = (np.log(precision / (2 * np.pi)) - pull**2 / precision) / 2
    found[one.missing] = 0.0
    return found


@hooks.held_out.register(ARProcess)
def _(program: Program, draws: list[Values], clip: Clip) -> Iterator[Float[np.ndarray, "blocks"]]:
    """Each block is given every sample outside it, as under the other models."""
    _check_unclipped(program)
    blocks = hooks.hidden_samples(clip)
    for one in _each(program, draws, clip):
        yield np.array([one.log_density(block) for block in blocks])


@hooks.summaries.register
def _(process: ARProcess, value: Array, key: Array, rate: int) -> dict[str, hooks.Summary]:
    """Its total variance is the mean spectrum."""
    response = np.exp(-1j * np.outer(_FREQUENCIES, np.arange(len(process.whitener)))) @ process.whitener
    spectrum = jnp.mean(process.noise) / abs(response) ** 2
    return {"total_variance": hooks.Summary(spectrum, hz=_FREQUENCIES * rate / (2 * np.pi))}
