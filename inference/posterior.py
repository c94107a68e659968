"""The one result type of `fit`."""

import html
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ..audio import InputError
from ..audio.errors import whole_number
from ..audio.output import PathLike
from ..models import Model
from ..models.multichannel import Separable
from . import averaging, exact, views
from .convergence import Convergence
from .program import Program, Values
from .retention import SUBSET
from .signal import Signal
from .sources import Sources, infer_sources

MOST_POINTWISE_BYTES = 2 * 2**30
_KINDS = {
    "mcmc": "draws from Markov chains",
    "variational": "draws from an approximate posterior",
    "point": "a point estimate of the parameters",
}


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """What a fit has learned. Make one with `fit` or `Posterior.load`.

    Attributes:
        model: The program. None if it is a user's own and `load` was not given it.
        data: What was fitted, and `inputs` the program's other arguments.
        label: The model in words.
        method: The method's name, and `seed` the seed it ran with.
        kind: "mcmc", "variational" or "point".
        observed: The value of each observed site.
        signal: The clean signal's posterior, or None if the model has no signal.
        seconds: The wall time of the fit, compilation included.
        objective: At each step: the log density, the bound (`svi`, `vb`), or how far beliefs moved (`bp`).
        stats: The sampler's record of each draw, under ArviZ's names.
        warnings: Reasons not to trust the fit, in plain words.
        moments: The stacked mean and sd of each site too large to keep draws of. `draws` then holds
            a hundred of its elements, under its name with "_subset" added.
        marginals: From belief propagation, the probabilities of each discrete site's values, on a last axis.
    """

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

    @property
    def draws(self) -> dict[str, Float[np.ndarray, "chain draw *shape"]]:
        """The draws of each site. A point estimate has none, and raises an error."""
        if self.kind == "point":
            raise InputError(f'"{self.method}" gives no draws. Use .estimate, or fit with "nuts" or "svi".')
        return dict(self._values)

    @property
    def estimate(self) -> dict[str, Float[np.ndarray, "*shape"]]:
        """The posterior mean of each site, or the point estimate."""
        means = {name: value.mean(axis=(0, 1)) for name, value in self._values.items()}
        return {
            name: value for name, value in means.items() if name.removesuffix(SUBSET) not in self.moments
        } | {name: pair[0] for name, pair in self.moments.items()}

    @property
    def approximate(self) -> bool:
        """True unless the draws come from Markov chains."""
        return self.kind != "mcmc"

    @property
    def r_hat_max(self) -> float | None:
        """The worst rank-normalised R-hat over the latent sites. None for an approximate fit."""
        return None if self._convergence is None else self._convergence.r_hat_max

    @cached_property
    def sources(self) -> Sources:
        """Each source of a mixture, with its uncertainty."""
        return infer_sources(self._program, [self._basis])

    def subbands(self, hop: int = 1) -> views.Subbands:
        """The probabilistic filter bank, STFT and spectrogram, at every `hop`-th sample."""
        return views.subbands(self._program, self._values, hop)

    def summary(self) -> pd.DataFrame:
        """A row for each parameter: its mean, sd and 90% interval, or the point estimate."""
        rows = {}
        for name, value in self._values.items():
            flat = value.reshape(-1, *value.shape[2:])
            columns = {"estimate": flat[0]}
            if self.kind != "point":
                low, high = np.quantile(flat, [0.05, 0.95], axis=0)
                columns = {"mean": flat.mean(axis=0), "sd": flat.std(axis=0), "5%": low, "95%": high}
            labels = [f"{name}{list(index) or ''}" for index in np.ndindex(flat.shape[1:])]
            rows[name] = pd.DataFrame({key: np.ravel(column) for key, column in columns.items()}, labels)
        return pd.concat(rows.values())

    def to_arviz(self, log_likelihood: bool = False, max_draws: int | None = None) -> Any:
        """An `InferenceData` under ArviZ 0.23, a `DataTree` under 1.x. docs/formats.md lists the groups.

        Args:
            log_likelihood: Add each sample's exact density given all others, for `arviz.loo`.
                That takes 8 bytes a draw and sample, and is refused beyond 2 GB.
            max_draws: Thin the chains to at most this many draws in all.
        """
        from . import export  # it builds on this module

        thinned = self if max_draws is None else export.thin(self, whole_number("max_draws", max_draws))
        return export.to_arviz(thinned, log_likelihood)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file, whole or not at all, that `load` and ArviZ both open."""
        from . import storage

        storage.save(self, path)

    @staticmethod
    def load(path: PathLike, model: Callable[..., Any] | None = None) -> "Posterior":
        """Open a saved posterior. No code is stored, so pass `model` again if it was your own."""
        from . import storage

        return storage.load(path, model)

    @property
    def _basis(self) -> Values:
        """Values of every latent site, to infer the signal or the sources from."""
        return self._whole or self._values

    @cached_property
    def _program(self) -> Program:
        if self.model is None:
            raise InputError(f"This needs the program {self.label}. Use Posterior.load(path, model=...).")
        return Program(self.model, self.data, self.inputs)

    def _why_no_pointwise(self) -> str | None:
        if len(self.observed) != 1 or self._program.names("factor"):
            return f"{self.label} has no pointwise likelihood: it must observe one site, and use no factor."
        if issubclass(self._program.family, Separable):
            return f"{self.label} has no bin that can be left out. Judge it by its sources, or by predictive_check."
        if any("frame" in self._dims[name] for name in self.observed) and isinstance(self.model, Model):
            return (
                f"{self.label} observes overlapping frames, so no bin can be left out. "
                "Fit to hide_blocks(clip), then compare."
            )
        return None

    def _pointwise(self, count: int) -> Float[np.ndarray, "draws *points"]:
        """log p(point | all others) under at most `count` draws."""
        if reason := self._why_no_pointwise():
            raise InputError(reason)
        draws = averaging.spread(self._values, count)
        each = 8 * next(iter(self.observed.values())).size
        if len(draws) * each > MOST_POINTWISE_BYTES:
            raise InputError(
                f"The pointwise log-likelihood would take {len(draws) * each / 2**30:.1f} GB. "
                f"Pass max_draws={MOST_POINTWISE_BYTES // each} or fewer, or fit a shorter clip."
            )
        rows = averaging.for_each(self._program, exact.pointwise_log_density, draws)
        first = next(rows)
        table = np.empty((len(draws), *first.shape))
        table[0] = first
        for index, row in enumerate(rows, 1):
            table[index] = row
        return table

    def _headline(self) -> str:
        text = f"{self.label} by {self.method} in {self.seconds:.1f} s: {_KINDS[self.kind]}"
        if self._convergence is not None:
            text += (
                f", R-hat at most {self.r_hat_max:.3f}, at least {self._convergence.ess_min:.0f} effective"
            )
        return text

    def __repr__(self) -> str:
        return "\n".join(
            [f"<Posterior of {self._headline()}>", *(f"Warning: {text}" for text in self.warnings)]
        )

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        table = self.summary().to_html(max_rows=26, float_format="{:.5g}".format)
        return f"<p>{html.escape(self._headline())}</p>{notes}<details><summary>Parameters</summary>{table}</details>"
