"""The missing samples of a stationary sum of sub-bands as unknowns, so that its samplers can use the FFT.

The clip is laid round a circle, with a short gap between its end and its start. Given the parameters, the missing
samples are Gaussian, and their precision is a block of the circulant one, Q. A draw solves

    Q[missing, missing] u = (Q^½ ε − Q y)[missing],    ε white,    y the clip with zeros in its gaps

by conjugate gradients. Gaps hardly inform each other, so the Cholesky factors of their own blocks precondition well.
"""

from math import log, pi
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Bool, Float, Int
from numpyro.distributions import Distribution, constraints
from numpyro.primitives import Messenger
from scipy.fft import next_fast_len

from ....audio.clip import runs
from ....models import GTF
from ....models.distributions.subbands.circulant import StationarySubbandSum
from ....models.distributions.subbands.whittle import Rational, misfit
from ....models.features.periodogram import bin_counts
from ...core import hooks
from ...core.program import Program, Values

# A longer gap is cut to this. Its two sides are then still nearly independent, and far more so than the two ends of
# a whole clip, which the FFT likelihood joins with no gap at all.
LONGEST_GAP = 512
_SEAM = 128  # the least gap between the clip's end and its start
_TOLERANCE = 1e-3  # of a draw's error, in posterior standard deviations
_MOST_ITERATIONS = 2000


class Circle(NamedTuple):
    """Where a clip's samples lie on the circle. Each block holds whole gaps, and is padded with `length`."""

    length: int
    places: Int[np.ndarray, "time"]
    sources: Int[np.ndarray, "length"]  # the sample at each place, or −1 in a gap
    blocks: Int[np.ndarray, "blocks width"]

    @staticmethod
    def of(mask: Bool[np.ndarray, "time"]) -> "Circle":
        kept = np.ones(len(mask), bool)
        for start, end in runs(~mask):
            kept[start + (LONGEST_GAP if start > 0 and end < len(mask) else 0) : end] = False
        length, observed = next_fast_len(int(kept.sum()) + _SEAM), np.flatnonzero(mask)
        places, sources = np.cumsum(kept) - kept, np.full(length, -1)
        sources[places[observed]] = observed
        gaps = [np.arange(*edges) for edges in runs(sources < 0)]
        gaps = [part for gap in gaps for part in np.array_split(gap, -(-len(gap) // LONGEST_GAP))]
        width, blocks = max(map(len, gaps)), [gaps[0]]
        for gap in gaps[1:]:
            blocks[-1:] = (
                [np.append(blocks[-1], gap)] if len(blocks[-1]) + len(gap) <= width else [blocks[-1], gap]
            )
        padded = [np.pad(block, (0, width - len(block)), constant_values=length) for block in blocks]
        return Circle(length, places, sources, np.array(padded, np.int32))

    def completed(self, bands: StationarySubbandSum, samples: Any, key: Array) -> Float[Array, "length"]:
        """The samples less their offset, with a draw in every gap."""
        length, blocks, real = self.length, self.blocks, self.blocks < self.length
        precision = 1 / bands.wrapped(length).spectrum()
        known = jnp.where(self.sources < 0, 0.0, samples[self.sources] - bands.offset)
        lags = jnp.fft.irfft(precision, length)

        def factor(block: Array) -> Array:
            both = (block < length)[:, None] & (block < length)
            return jnp.linalg.cholesky(
                jnp.where(both, lags[(block[:, None] - block) % length], np.eye(len(block)))
            )

        def in_gaps(spectrum: Array) -> Float[Array, "blocks width"]:
            return jnp.fft.irfft(spectrum, length)[blocks % length] * real

        def spread(values: Float[Array, "blocks width"]) -> Float[Array, "length"]:
            return jnp.zeros(length).at[blocks].set(values, mode="drop")

        # One block at a time: batched linear algebra can deadlock JAX's thread pool on a machine with few cores.
        factors = lax.map(factor, blocks)
        white = jnp.fft.rfft(jax.random.normal(key, (length,)))
        drawn = _solve(
            lambda values: in_gaps(precision * jnp.fft.rfft(spread(values))),
            lambda values: lax.map(lambda one: cho_solve((one[0], True), one[1]), (factors, values)),
            in_gaps(jnp.sqrt(precision) * white - precision * jnp.fft.rfft(known)),
        )
        return known + spread(drawn)


def _solve(times: Any, roughly_solve: Any, target: Array) -> Array:
    """Conjugate gradients. JAX's own would stop by the residual, which says little of the error of a draw."""

    def step(state: tuple) -> tuple:
        found, residual, direction, size, count = state
        pulled = times(direction)
        length = size / jnp.vdot(direction, pulled)
        residual -= length * pulled
        guess = roughly_solve(residual)
        smaller = jnp.vdot(residual, guess)
        return found + length * direction, residual, guess + smaller / size * direction, smaller, count + 1

    first = roughly_solve(target)
    state = (jnp.zeros_like(target), target, first, jnp.vdot(target, first), 0)
    limit = _TOLERANCE**2 * target.size
    return lax.while_loop(lambda state: (state[3] > limit) & (state[4] < _MOST_ITERATIONS), step, state)[0]


class _Whittle(Distribution):
    """The density of a circle of samples, as a function of their periodogram, which then need not be taken again."""

    support = constraints.real_vector

    def __init__(self, bands: StationarySubbandSum, length: int) -> None:
        self.bank, self.noise, self.length = Rational.of(*bands.terms), bands.noise_variance[0], length
        super().__init__(event_shape=(length // 2 + 1,), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, ""]:
        grid, counts = 2 * pi * np.fft.rfftfreq(self.length), bin_counts(self.length)
        return -0.5 * (misfit(self.bank, self.noise, grid, counts, value) + self.length * log(2 * pi))


class _Completed(Messenger):
    """The program with a periodogram in place of its samples."""

    def __init__(self, program: Program, name: str, length: int) -> None:
        self._name, self._length = name, length
        super().__init__(program)

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and msg["name"] == self._name:
            msg.update(fn=_Whittle(msg["fn"], self._length), value=np.ones(self._length // 2 + 1), infer={})


@hooks.imputer.register(StationarySubbandSum)
def _(program: Program) -> hooks.Imputer | None:
    (name,), found = program.names("observed"), []

    def read() -> None:
        site = program.first_trace()[name]
        found.append(None if site["scale"] is not None else np.frombuffer(site["fn"].packed_mask, bool))

    jax.eval_shape(read)
    if found[0] is None:  # a tempered likelihood is not that of any completed data
        return None
    circle = Circle.of(found[0])

    def draw(key: Array, values: Values) -> Values:
        samples = circle.completed(*program.observation(values), key)  # type: ignore[arg-type]
        return {name: abs(jnp.fft.rfft(samples)) ** 2 / circle.length}

    return hooks.Imputer(Program(lambda: _Completed(program, name, circle.length)(), None), draw)


@hooks.effort.register
def _(model: GTF, program: Program, method: str) -> hooks.Effort | None:
    """A draw with gaps costs several times as much, and fewer than usual are nearly always enough."""
    return hooks.Effort(150, 200, 3150) if issubclass(program.family, StationarySubbandSum) else None
