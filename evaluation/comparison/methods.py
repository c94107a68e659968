"""One model under several methods: do they find the same posterior, and how fast?"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from ...audio import Clip, InputError
from ...inference import Posterior, fit
from ...inference.core.retention import SUBSET, subset
from ...inference.methods.table import described
from ...inference.results.convergence import mixing_of
from ...models import Model
from ..measures import metrics


def compare_methods(
    model: Callable[..., Any] | Mapping[str, Posterior],
    data: Any = None,
    methods: Sequence[str] | None = None,
    *,
    clean: Clip | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model by each method, and hold each posterior against the first, which must have draws.

    Args:
        model: A model, with its `data`; or fits of one model and data, by name.
        methods: By default all that the model has, samplers first, but "chees" and "langevin" only if named.
        clean: The true signal, or for a mixture the true sources as channels, if known.
        options: Passed on to `fit`.

    Returns:
        A row a method. Positive sites are compared on a log scale, and each figure is a median over
        elements. `mean_gap` is the distance between means in reference standard deviations, and
        `spread_ratio` is below one where the method is too sure. `coverage` is the mean share of the
        reference's draws within its 90% intervals. `ess_per_second` includes compilation. With `clean`,
        `snr_db` and `signal_coverage` score the signal.
    """
    if isinstance(model, Mapping):
        fits = dict(model)
    else:
        own = (model if isinstance(model, Model) else Model).methods
        offered = [name for name in own if name not in ("chees", "langevin")]
        methods = methods or sorted(offered, key=lambda name: described(name).kind != "mcmc")
        fits = {name: fit(model, data, name, **options) for name in methods}
    if not fits or not all(isinstance(one, Posterior) for one in fits.values()):
        raise InputError("Give a model and its data, or fits by name.")
    reference = next(iter(fits.values()))
    if reference.kind == "point":
        raise InputError(
            f'The first method is the reference, and "{reference.method}" gives no draws. Put a sampler first.'
        )
    names = [name for name in reference.program.names("latent") if not reference.program.sites[name].discrete]
    thinned = [name for name in names if any(name in one.moments for one in fits.values())]
    logged = [name for name in names if all((_site(one, name, thinned) > 0).all() for one in fits.values())]

    def flat(posterior: Posterior) -> Float[np.ndarray, "chain draw elements"]:
        parts = ((name, _site(posterior, name, thinned)) for name in names)
        return np.concatenate([np.log(part) if name in logged else part for name, part in parts], axis=2)

    truth, rows = flat(reference), {}
    for label, posterior in fits.items():
        if (draws := flat(posterior)).shape[2] != truth.shape[2]:
            raise InputError(
                f"{label!r} has other parameters than the first fit. For different models, use compare."
            )
        scale = truth.std(axis=(0, 1)) + 1e-300
        row = {"kind": posterior.kind, "seconds": posterior.seconds}
        row["mean_gap"] = np.median(abs(draws.mean(axis=(0, 1)) - truth.mean(axis=(0, 1))) / scale)
        if posterior.kind != "point":
            low, high = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
            row |= {
                "spread_ratio": np.median(draws.std(axis=(0, 1)) / scale),
                "coverage": np.mean((low <= truth) & (truth <= high)),
            }
        if posterior.convergence is not None:
            row["ess_per_second"] = np.median(mixing_of(draws)[1]) / posterior.seconds
        rows[label] = row | ({} if clean is None else _against(clean, posterior))
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _site(posterior: Posterior, name: str, thinned: list[str]) -> Float[np.ndarray, "chain draw elements"]:
    if name in posterior.moments:
        return posterior.chains[name + SUBSET]
    if name not in posterior.chains:
        raise InputError(f"{posterior.label} has no site {name!r}. For different models, use compare.")
    value = posterior.chains[name].reshape(*posterior.chains[name].shape[:2], -1)
    return value[..., subset(np.arange(value.shape[2]))] if name in thinned else value


def _against(clean: Clip, posterior: Posterior) -> dict[str, float]:
    signals = posterior.sources.signals if posterior.separable else [posterior.signal]
    if signals[0] is None or len(signals) != clean.channels:
        raise InputError("clean must have a channel for each signal or source of the fit.")
    pairs: list[Any] = list(zip(np.atleast_2d(clean.samples), signals, strict=True))
    return {
        name: float(np.mean([score(*pair) for pair in pairs]))
        for name, score in (("snr_db", metrics.snr), ("signal_coverage", metrics.coverage))
    }
