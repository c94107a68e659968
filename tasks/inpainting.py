"""Filling gaps."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.clip import gap_pairs
from ..audio.errors import seed_number
from ..inference import Posterior, Signal
from ..inference.kernels.autoregression import Damaged, WindowFitter
from ..models import AR, GTF, LocalGTF, Model, SubbandSum
from ..models.distributions.ar_process import ARProcess
from ..models.parts.nmf import NMFModel
from . import pieces
from .channels import Restoration, each_channel, posterior_list, restoration
from .damage import local_bands
from .damage.filling import Alone, check_gaps, filled
from .damage.windows import MODEL
from .fits import check_method, require_clip, signal_fit, with_progress

_PREFERRED = {LocalGTF: "langevin", AR: "em", GTF: "kalman"}


@with_progress
def inpaint(
    clip: Clip,
    gaps: Iterable[tuple[float, float]] = (),
    *,
    model: Model | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    corrections: bool = True,
    keep_posteriors: bool = False,
) -> Restoration:
    """The posterior of a recording's missing samples. Observed ones stay as they are, with no uncertainty.

    Args:
        gaps: (start, end) in seconds, besides any gaps that the clip already has.
        model: By default, autoregressions over several lengths of context and `LocalGTF` are weighed by
            how well they fill stretches that are hidden beside each gap. A `LocalGTF` that is given is fitted
            alone, to 32 ms on each side of each gap. `AR`, `GTF`, `ISNMF`, `ISTNMF` and `GTFTNMF` are fitted
            to the whole clip, or to each half minute with a gap.
        method: One of the model's methods, or with no model, of `LocalGTF`, which is then fitted alone.
            By default it takes "langevin", `AR` takes "em", and `GTF` takes "kalman".
        corrections: Use the hidden stretches. Without them, `LocalGTF` is fitted alone and keeps its own spread.
        keep_posteriors: Fit a clip of up to 33 s by `fit`, and keep that in the result's `posteriors`.
            With no model, `LocalGTF` is then fitted alone, and takes several times as long.

    >>> from audiobayes.audio import example
    >>> signal = inpaint(example("speech"), [(0.45, 0.46)])
    >>> int(np.count_nonzero(signal.sd))
    160
    """
    gaps = gap_pairs(gaps)
    clip, seed = require_clip(clip).with_gaps(gaps), seed_number(seed)
    chosen = LocalGTF() if model is None else model
    if not isinstance(chosen, LocalGTF | AR | GTF | NMFModel):
        raise InputError(f"{chosen!r} cannot inpaint. Use LocalGTF, AR, GTF, ISNMF, ISTNMF or GTFTNMF.")
    check_method(chosen, method)
    kept = posterior_list(clip, keep_posteriors)
    preferred = [name for kind, name in _PREFERRED.items() if isinstance(chosen, kind)]
    by_fit = partial(_by_fit, chosen, method, preferred, seed, kept)

    if isinstance(chosen, LocalGTF):
        check_gaps(clip, gaps)
        local_fits = partial(_local_fits, chosen, method, preferred, seed)
        fitter, alone = WindowFitter(MODEL), None
        if model is not None or method is not None or keep_posteriors or not corrections:
            alone = Alone(partial(local_fits, kept), partial(local_fits, None) if corrections else None)

        def locally(channel: Clip, _: int) -> Signal:
            damaged = Damaged.of(channel.samples, ~channel.mask, channel.rate)
            return filled(fitter, damaged, seed, progress, alone)

        return restoration(clip, each_channel(clip, locally), kept)
    signal = pieces.in_pieces(clip, partial(_whole, by_fit, len(clip)), "inpainting", progress)
    return restoration(clip, replace(signal, mean=np.where(clip.mask, clip.samples, signal.mean)), kept)


def _local_fits(
    model: LocalGTF,
    method: str | None,
    preferred: list[str],
    seed: int,
    kept: list[Posterior] | None,
    windows: list[Damaged],
) -> Iterator[Signal]:
    by_fit = partial(_by_fit, model, method, preferred, seed, kept, progress=False)
    return local_bands.signals(
        model, windows, seed, by_fit, quick=kept is None and method in (None, "langevin")
    )


def _by_fit(
    model: Model,
    method: str | None,
    preferred: list[str],
    seed: int,
    kept: list[Posterior] | None,
    part: Clip,
    progress: bool | None,
) -> Signal:
    posterior = signal_fit(model, part, method, seed, progress, preferred)
    if kept is not None:
        kept.append(posterior)
    return _in_gaps(posterior)


def _whole(by_fit: Callable[..., Signal], total: int, piece: Clip, progress: bool | None) -> Signal:
    if piece.mask.all() and len(piece) < total:
        return Signal.certain(piece.samples, piece.rate)
    return each_channel(piece, lambda channel, _: by_fit(channel, progress))


def _in_gaps(posterior: Posterior) -> Signal:
    """The fit's signal in the gaps, with the noise that the samples around them have too."""
    clip, signal = posterior.data, posterior.signal
    assert signal is not None

    def noise(observed: Any) -> Any:
        if isinstance(observed, SubbandSum):
            return observed.noise_variance
        if isinstance(observed, ARProcess):  # its signal is the whole sound
            return 0.0
        return observed.frames.level * observed.noise.mean()

    noise_sd = np.sqrt(posterior.average(noise, 16))
    mean = np.where(clip.mask, clip.samples, signal.mean)
    sd = np.where(clip.mask, 0.0, np.hypot(signal.sd, noise_sd))
    return Signal(mean, sd, clip.rate, partial(_noisy_draws, clip, signal, noise_sd))


def _noisy_draws(
    clip: Clip, signal: Signal, sd: Any, count: int, seed: int
) -> Float[np.ndarray, "count time"]:
    hiss = sd * np.random.default_rng([seed, 1]).normal(size=(count, len(clip)))
    return np.where(clip.mask, clip.samples, signal.draws(count, seed) + hiss)
