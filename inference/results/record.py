"""What a fit leaves behind, as the library's own code reads it. `Posterior` adds the public interface."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Float
from numpyro.infer.util import compute_log_probs

from ...audio import Clip, InputError
from ...models.distributions.separable import Separable
from ...models.distributions.spectrogram import Spectrogram
from ...models.parts.base import Model
from ..core import averaging, hooks
from ..core.compiling import once
from ..core.program import LogDensityCheck, Program, Values
from ..core.result import Checkpoint
from ..methods.table import described
from .convergence import R_HAT_LIMIT, Convergence
from .signal import Signal
from .verdict import ABOUT_MIXING

MOST_BYTES = 2 * 2**30

_KINDS = {
    "mcmc": "draws from Markov chains",
    "unadjusted": "approximate draws from Langevin dynamics",
    "variational": "draws from an approximate posterior",
    "stacked": "draws from Markov chains, weighed by stacking",
    "point": "a point estimate of the parameters",
}


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The fields are described under `Posterior`."""

    model: Callable[..., Any] | None
    data: Any
    inputs: Values
    label: str
    method: str
    seed: int
    kind: str
    observed: Values
    signal: Signal | None
    seconds: float
    objective: Float[np.ndarray, "steps"]
    stats: Values
    warnings: tuple[str, ...]
    _values: Values = field(default_factory=dict)  # a point is one chain of one draw
    _dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    _coords: Values = field(default_factory=dict)
    _convergence: Convergence | None = None
    moments: Values = field(default_factory=dict)
    marginals: Values = field(default_factory=dict)
    _whole: Values | None = None  # see Result.basis
    identified: Values = field(default_factory=dict)
    _density_check: LogDensityCheck | None = None
    runs: int = 1
    _checkpoint: Checkpoint | None = None

    @property
    def chains(self) -> Values:
        """Each site's values as `(chain, draw, ...)`, even for a point estimate."""
        return self._values

    @property
    def size(self) -> tuple[int, int]:
        """Chains, and draws in each."""
        return next(iter(self._values.values())).shape[:2]

    @property
    def hides(self) -> bool:
        """Whether the fit was to a clip with hidden blocks."""
        return isinstance(self.data, Clip) and len(self.data.hidden) > 0

    @property
    def other_warnings(self) -> tuple[str, ...]:
        """The warnings that are not about the chains' mixing."""
        return tuple(text for text in self.warnings if not ABOUT_MIXING.match(text))

    @property
    def closed_form(self) -> bool:
        return described(self.method).closed_form

    @property
    def in_several_modes(self) -> bool:
        """Whether it pools runs that may differ in their sites, so that a mean over them would describe none."""
        return self.runs > 1 and (self._convergence is None or self._convergence.r_hat_max > R_HAT_LIMIT)

    @property
    def dims(self) -> Mapping[str, tuple[str, ...]]:
        return self._dims

    @property
    def coords(self) -> Values:
        return self._coords

    @property
    def convergence(self) -> Convergence | None:
        return self._convergence

    @property
    def separable(self) -> bool:
        """Whether the program is at hand, and has sources."""
        return self.model is not None and issubclass(self.program.family, Separable)

    @property
    def basis(self) -> Values:
        """Values of every latent site, to infer the signal or the sources from."""
        return self._whole or self._values

    @cached_property
    def program(self) -> Program:
        """Whatever computes with it, and does not only ask for its sites, takes `program.verified()`."""
        if self.model is None:
            raise InputError(f"This needs the program {self.label}. Use Posterior.load(path, model=...).")
        return Program(self.model, self.data, self.inputs).with_density_check(self._density_check)

    def average(self, function: Callable[[Any], Any], count: int) -> np.ndarray:
        """Of a function of the observed distribution, over at most `count` draws."""
        draws = averaging.spread(self._values, count)
        return np.mean(list(averaging.for_each(self.program, lambda one, _: function(one), draws)), axis=0)

    def log_densities(self, names: Sequence[str]) -> dict[str, Float[np.ndarray, "chain draw"]]:
        """Of these sites, under every draw."""
        program = self.program.verified()
        if self.kind == "point" or self.moments:
            raise InputError('This needs whole draws. Fit with a sampler or "svi", and with keep_draws=True.')

        def densities(values: Values) -> Values:
            every = compute_log_probs(program, (), {}, dict(values))[0]
            return {name: every[name] for name in names}

        latent = {name: self._values[name] for name in program.names("latent")}
        with jax.enable_x64(True):
            return once(partial(lax.map, partial(lax.map, densities)), latent)

    def why_no_pointwise(self) -> str | None:
        framed = any("frame" in self._dims[name] for name in self.observed) and (
            isinstance(self.model, Model) or issubclass(self.program.family, Spectrogram)
        )
        if framed or self.separable or self.marginals:
            return (
                f"{self.label} observes overlapping frames, so no bin can be left out. "
                "Fit to hide_blocks(clip), then compare."
            )
        if len(self.observed) != 1 or self.program.names("factor"):
            return f"{self.label} has no pointwise likelihood: it must observe one site, and use no factor."
        if self.kind != "point" and self.program.sites[next(iter(self.observed))].scaled:
            return (
                f"{self.label} scales its likelihood, which ArviZ's leave-one-out cannot know. Use compare."
            )
        return None

    def pointwise(self, count: int) -> Float[np.ndarray, "draws *points"]:
        """log p(point | all others) under at most `count` draws."""
        if reason := self.why_no_pointwise():
            raise InputError(reason)
        draws = averaging.spread(self._values, count)
        check_size("The pointwise log-likelihood", len(draws), 8 * next(iter(self.observed.values())).size)
        rows = hooks.pointwise(self.program.verified(), draws)
        first = next(rows)
        table = np.empty((len(draws), *first.shape))
        table[0] = first
        for index, row in enumerate(rows, 1):
            table[index] = row
        return table

    @property
    def headline(self) -> str:
        text = f"{self.label} by {self.method} in {self.seconds:.1f} s: {_KINDS[self.kind]}"
        if self.closed_form:
            return text.replace(_KINDS[self.kind], "independent draws from the exact posterior")
        text += f", pooled from {self.runs} runs" * (self.runs > 1)
        if self.kind == "mcmc" and self._convergence is not None and not self.in_several_modes:
            text += ", R-hat at most {:.3f}, at least {:.0f} effective".format(*self._convergence)
        return text


def check_size(what: str, draws: int, bytes_each: int) -> None:
    if draws * bytes_each > MOST_BYTES:
        raise InputError(
            f"{what} would take {draws * bytes_each / 2**30:.1f} GB. "
            f"Pass max_draws={MOST_BYTES // bytes_each} or fewer, or fit a shorter clip."
        )
