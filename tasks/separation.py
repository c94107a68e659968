"""Separating the sources of a multichannel mixture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.errors import seed_number
from ..inference import Cepstra, Signal, Sources, mfcc
from ..inference.core.program import Program, Values
from ..inference.core.result import Options
from ..inference.fitting import carry_out
from ..inference.results.signal import widened
from ..inference.results.sources import infer_sources
from ..models import LocalGaussian
from ..models.distributions.separable import Separable
from ..models.features.recording import mixture_clip
from . import pieces
from .fits import check_method, checked_clip, configured, plan_for

STARTS = 3
"""EM and VB find one of many good modes, and the mean over a few is about 0.7 dB better than one."""
SURVIVING = 0.75
"""Adding overlapping frames would halve independent errors, and keep all of an error that is itself a
waveform. This share of the variance made 90% intervals cover about 90% on the tuning mixtures."""
JACKKNIFE = 2.0
"""An angle's jackknife misses the pull of the other sources, which on the tuning mixtures was as large again."""
_PIECE_SAMPLES, _OVERLAP_SECONDS, _EXCERPT_SECONDS = 2**19, 1.0, 30.0
_MOST_SOURCES = 16


@dataclass(frozen=True, eq=False)
class Separation:
    """Sources in the order given; inferred pan angles run from left to right.

    Attributes:
        images: Each source as it sounds in the mixture's channels. They add up to the mixture, less its offset.
        signals: Each source in mono: before its pan or filter, or with full rank the mean of its channels.
        mfcc: Of the mono sources, by moment matching.
        pan: The angles in degrees, if the mixing is by panning.
        pan_sd: Their standard deviations, if they were inferred.
    """

    images: tuple[Signal, ...]
    signals: tuple[Signal, ...]
    mfcc: Cepstra
    pan: Float[np.ndarray, "sources"] | None
    pan_sd: Float[np.ndarray, "sources"] | None

    def __repr__(self) -> str:
        angles = "" if self.pan is None else f" at {', '.join(f'{angle:.1f}' for angle in self.pan)} degrees"
        return f"Separation({len(self.images)} sources{angles})"


def separate(
    clip: Clip,
    *,
    pan: Sequence[float] | None = None,
    filters: Any = None,
    sources: int | None = None,
    full_rank: bool = False,
    model: LocalGaussian | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    corrections: bool = True,
) -> Separation:
    """The posterior of each source in a mixture of any length. Give `pan`, `filters` or `sources`.

    Args:
        pan: Each source's angle in degrees. Its gains are (cos, sin): 0 is left and 90 is right.
        filters: Each source's impulse response, as clips or as an array `(sources, channels, taps)`.
        sources: How many there are, if their mixing is to be inferred.
        full_rank: Infer spatial covariances, as a real room needs, and not pan angles.
        method: One of `LocalGaussian`'s. The default is "em" from several starts, averaged, or
            "svi" if the program was edited beyond EM.
        corrections: Scale each sample's variance by 0.75, and add a jackknife over time to `pan_sd`.

    >>> from audiobayes.audio import example
    >>> her, him = (example(name).cut(0.5, 1.5).samples for name in ("speech", "speech_male"))
    >>> separate(Clip([her + 0.6 * him, 0.8 * him], 16000), sources=2).pan.round() + 0
    array([ 0., 53.])
    """
    clip, seed = mixture_clip(checked_clip(clip)), seed_number(seed)
    given = {"pan": pan, "sources": sources, "full_rank": full_rank or None}
    model = configured(LocalGaussian() if model is None else model, LocalGaussian, "separate", **given)
    if model.pan is None and model.sources is None and filters is None:
        raise InputError(
            "Say what is known of the mixing: the pan angles, the filters, or the number of sources."
        )
    check_method(model, method)
    inputs = model.prepared(clip, {} if filters is None else {"filters": filters})[1]
    layout = model.analyse(
        None if clip.channels == 2 else pieces.excerpt(clip, 1.0), rate=clip.rate, **inputs
    ).layout
    count, hop = len(layout.gain), layout.transform.hop
    if count > _MOST_SOURCES:
        raise InputError(f"{count} sources cannot be told apart. Ask for at most {_MOST_SOURCES}.")
    parts = pieces.frame_spans(clip, hop, _PIECE_SAMPLES, _OVERLAP_SECONDS)

    # The mixing is found once, so that no source can change places between pieces.
    pan_sd, init = None, None
    if model.pan is None and filters is None:
        sample = pieces.padded(pieces.excerpt(clip, _EXCERPT_SECONDS))
        panned = model.infers_pan(clip.channels)
        plan = plan_for(Program(model, sample), None, ["vb" if panned else "em", "svi"], Separable)
        brief = (
            Options(draws=1000, steps=10, progress=progress)
            if plan.method == "vb"
            else Options(progress=progress)
        )
        posterior = carry_out(plan, seed, brief)
        if panned:
            model = replace(model, pan=tuple(posterior.estimate["pan"]))
            pan_sd = posterior.draws["pan"].std(axis=(0, 1))
            pan_sd = np.hypot(pan_sd, JACKKNIFE * corrections * plan.reading.problem.angles.sd)
        else:
            init = {
                name: value
                for name, value in posterior.estimate.items()
                if name.startswith("spatial") or name in ("delay", "level", "diffuse", "log_spacing")
            }

    split = partial(_split, model, inputs, method, seed, progress if len(parts) == 1 else False, init)
    joined = pieces.SourceStitcher(clip, parts, count, split)
    features, bands = pieces.FrameStitcher(clip, layout.transform), min(40, max(1, hop // 4))
    for span, found in joined.run("separating", progress):
        if found is not None:
            cepstra = mfcc(found, bands=bands, coefficients=min(20, bands))
            features.add(span, np.stack([cepstra.mean, cepstra.variance]))
    angles = None if model.pan is None else np.array(model.pan)
    images, signals = (
        tuple(widened(one, SURVIVING**0.5) if corrections else one for one in group)
        for group in (joined.images, joined.signals)
    )
    return Separation(
        images,
        signals,
        Cepstra(features.values[0], features.values[1], features.times),
        angles,
        pan_sd,
    )


def _split(
    model: LocalGaussian,
    inputs: Values,
    method: str | None,
    seed: int,
    progress: bool | None,
    init: Values | None,
    piece: Clip,
) -> Sources:
    plan = plan_for(Program(model, piece, inputs), method, ["em", "svi"], Separable)
    starts = STARTS if plan.method in ("em", "vb") and model.variances in ("hybrid", "nmf") else 1
    options = Options(progress=progress)
    fits = [carry_out(plan, (seed + start) % 2**32, options, init).basis for start in range(starts)]
    return infer_sources(plan.program, fits)
