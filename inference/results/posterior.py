"""The one result type of `fit`."""

import html
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.infer.mcmc import MCMCKernel

from ...audio import InputError, limits
from ...audio.errors import whole_number
from ...audio.output import PathLike
from ..core import hooks
from ..core.retention import SUBSET
from ..progress import working
from . import arviz_versions, assembly, convergence, export, pooling, storage, views
from .record import Record
from .sources import Sources, infer_sources


@dataclass(frozen=True, eq=False, repr=False)
class Posterior(Record):
    """What a fit has learned. Make one with `fit` or `Posterior.load`.

    Attributes:
        model: The program. None if it is a user's own and `load` was not given it.
        data: What was fitted, and `inputs` the program's other arguments.
        label: The model in words.
        method: The method's name, and `seed` the seed it ran with.
        kind: "mcmc", "unadjusted" (chains with no Metropolis step, from `langevin`), "variational", "point",
            or "stacked" (from `stack_chains`).
        observed: The value of each observed site.
        signal: The clean signal's posterior, or None if the model has no signal.
        seconds: The wall time of the fit, compilation included.
        objective: At each step: the log density, the bound (`svi`, `vb`), or how far beliefs moved (`bp`).
        stats: The sampler's record of each draw, under ArviZ's names.
        warnings: Reasons not to trust the fit, in plain words.
        moments: The stacked mean and sd of each site too large to keep draws of. `draws` then holds
            a hundred of its elements, under its name with "_subset" added.
        marginals: From belief propagation, the probabilities of each discrete site's values, on a last axis.
        identified: From Markov chains, each draw's `log_likelihood`, and some elements of its `total_variance` and
            of its `signal` or `sources`. None of these depends on how components are labelled or scaled.
        runs: The number of independent runs that are pooled. Their chains come in order, in equal shares.
    """

    @property
    def draws(self) -> dict[str, Float[np.ndarray, "chain draw *shape"]]:
        """The draws of each site. A point estimate has none, and raises an error."""
        if self.kind == "point":
            raise InputError(f'"{self.method}" gives no draws. Use .estimate, or fit with "nuts" or "svi".')
        return dict(self._values)

    @property
    def estimate(self) -> dict[str, Float[np.ndarray, "*shape"]]:
        """The posterior mean of each site, or the point estimate.

        If pooled runs sit in different modes, it is the mean within the run that fits best.
        """
        chosen = slice(None)
        if self.in_several_modes:  # variational runs come best first
            fits = (
                self.identified.get("log_likelihood", np.zeros(self.runs)).reshape(self.runs, -1).mean(axis=1)
            )
            size = self.size[0] // self.runs
            chosen = slice(size * fits.argmax(), size * (fits.argmax() + 1))
        means = {name: value[chosen].mean(axis=(0, 1)) for name, value in self._values.items()}
        return {
            name: value for name, value in means.items() if name.removesuffix(SUBSET) not in self.moments
        } | {name: pair[0] for name, pair in self.moments.items()}

    @property
    def approximate(self) -> bool:
        """True unless the draws come from an exact sampler."""
        return self.kind != "mcmc"

    @property
    def r_hat_max(self) -> float | None:
        """The worst rank-normalised R-hat over the latent sites. None for an approximate fit."""
        return None if self.approximate or self._convergence is None else self._convergence.r_hat_max

    @cached_property
    def sources(self) -> Sources:
        """Each source of a mixture, with its uncertainty."""
        return infer_sources(self.program, [self.basis])

    def subbands(self, hop: int = 1) -> views.Subbands:
        """The probabilistic filter bank, STFT and spectrogram, at every `hop`-th sample."""
        return hooks.subbands(self.program.verified(), self._values, hop)

    def summary(self, identified: bool = False, max_rows: int | None = None) -> pd.DataFrame:
        """A row for each parameter: its mean, sd and 90% interval, or the point estimate.

        Chains add the columns `r_hat` and `ess_bulk`, which is the number of effective draws. Both are NaN for an
        element that never changes.

        Args:
            identified: Summarise the `identified` quantities instead, labelled in Hz and seconds.
            max_rows: Keep only the first few elements of each large site, so that about so many rows are left.
        """
        if identified and not self.identified:
            raise InputError(
                f'Only Markov chains record identified quantities, and "{self.method}" runs none.'
            )
        quantities, parts = self.identified if identified else self._values, []
        most = None if max_rows is None else max(1, whole_number("max_rows", max_rows) // len(quantities))
        whole = most is None or sum(value[0, 0].size for value in quantities.values()) <= (max_rows or 0)
        for name, value in quantities.items():
            flat = value.reshape(*value.shape[:2], -1)[..., : None if whole else most]
            places = (list(index) or "" for index in np.ndindex(value.shape[2:]))
            if identified and f"{name}_element" in self._coords:
                places = (f"[{place}]" for place in self._coords[f"{name}_element"])
            labels = [f"{name}{place}" for place in islice(places, flat.shape[2])]
            parts.append(pd.DataFrame(self._columns(flat), labels))
        return pd.concat(parts)

    def _columns(
        self, flat: Float[np.ndarray, "chain draw elements"]
    ) -> dict[str, Float[np.ndarray, "elements"]]:
        if self.kind == "point":
            return {"estimate": flat[0, 0]}
        low, high = np.quantile(1 * flat, [0.05, 0.95], axis=(0, 1))
        columns = {"mean": flat.mean(axis=(0, 1)), "sd": flat.std(axis=(0, 1)), "5%": low, "95%": high}
        if self._convergence is None:
            return columns
        mixing, moving = np.full((2, flat.shape[2]), np.nan), convergence.varying(flat)
        mixing[:, moving] = convergence.mixing(convergence.nested(flat[..., moving], self.stats))
        return columns | {"r_hat": mixing[0], "ess_bulk": mixing[1]}

    def extend(
        self, draws: int, *, kernel: MCMCKernel | None = None, progress: bool | None = None
    ) -> "Posterior":
        """A new posterior, with this one's draws and so many more in each chain. There is no new warm-up.

        Args:
            kernel: After `load`, the kernel again if it was your own.
            progress: As for `fit`.
        """
        began = time.perf_counter()
        limits.at_most("draws", whole_number("draws", draws), limits.DRAWS)
        with jax.enable_x64(True), working("extending", progress):
            longer = assembly.extended(self, int(draws), kernel, progress)
        for text in longer.warnings:
            warnings.warn(f"{self.label} by {self.method}: {text}", stacklevel=2)
        return replace(longer, seconds=self.seconds + time.perf_counter() - began)

    def to_arviz(
        self,
        log_likelihood: bool = False,
        max_draws: int | None = None,
        *,
        posterior_predictive: bool = False,
        prior: bool = False,
        log_prior: bool = False,
    ) -> Any:
        """An `InferenceData` under ArviZ 0.23, a `DataTree` under 1.x. docs/formats.md lists the groups.

        Each added group takes 8 bytes a draw and sample, and is refused beyond 2 GB.

        Args:
            log_likelihood: Add each sample's exact density given all others, for `arviz.loo` and `arviz.compare`.
            max_draws: Thin the chains to at most this many draws in all.
            posterior_predictive: Add a replica of the data under each draw, for `arviz.loo_pit` and predictive plots.
            prior: Add the groups `prior` and `prior_predictive`, with up to 200 draws.
            log_prior: Add each latent site's log prior density, for ArviZ's power-scaling.
        """
        kept = self._thinned(max_draws)
        groups = export.with_extras(
            kept, export.Extras(log_likelihood, posterior_predictive, prior, log_prior)
        )
        return arviz_versions.container(groups, export.attributes(kept))

    def save(
        self,
        path: PathLike,
        log_likelihood: bool = False,
        max_draws: int | None = None,
        *,
        posterior_predictive: bool = False,
        prior: bool = False,
        log_prior: bool = False,
    ) -> None:
        """Write a netCDF file, whole or not at all, that `load` and ArviZ both open. The options are `to_arviz`'s."""
        storage.save(
            self._thinned(max_draws),
            path,
            export.Extras(log_likelihood, posterior_predictive, prior, log_prior),
        )

    def _thinned(self, max_draws: int | None) -> "Posterior":
        return self if max_draws is None else pooling.thinned(self, whole_number("max_draws", max_draws))

    @staticmethod
    def load(path: PathLike, model: Callable[..., Any] | None = None) -> "Posterior":
        """Open a saved posterior. No code is stored, so pass `model` again if it was your own."""
        return storage.load(Posterior, path, model)

    def __repr__(self) -> str:
        return "\n".join([f"<Posterior of {self.headline}>", *(f"Warning: {text}" for text in self.warnings)])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p><b>Warning:</b> {html.escape(text)}</p>" for text in self.warnings)
        table = self.summary(max_rows=40).to_html(float_format="{:.5g}".format)
        return f"<p>{html.escape(self.headline)}</p>{notes}<details><summary>Parameters</summary>{table}</details>"
