"""Separating the sources of a multichannel mixture."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError
from ..audio.errors import one_of, seed_number
from ..inference import Cepstra, Posterior, Signal, Sources, fit, mfcc
from ..inference.results.sources import infer_sources
from ..models import LocalGaussian
from ..models.features.recording import mixture_clip
from . import pieces
from .channels import checked_clip

STARTS = 3
"""EM and VB find one of many good modes, and the mean over a few is about 0.7 dB better than one."""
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
) -> Separation:
    """The posterior of each source in a mixture of any length. Give `pan`, `filters` or `sources`.

    Args:
        pan: Each source's angle in degrees. Its gains are (cos, sin): 0 is left and 90 is right.
        filters: Each source's impulse response, as clips or as an array `(sources, channels, taps)`.
        sources: How many there are, if their mixing is to be inferred.
        full_rank: Infer spatial covariances, as a real room needs, and not pan angles.
        method: One of `LocalGaussian`'s. The default is "em" from several starts, averaged.

    >>> from audiobayes.audio import example
    >>> her, him = (example(name).cut(0.5, 1.5).samples for name in ("speech", "speech_male"))
    >>> separate(Clip([her + 0.6 * him, 0.8 * him], 16000), sources=2).pan.round() + 0
    array([ 0., 53.])
    """
    clip, seed = mixture_clip(checked_clip(clip)), seed_number(seed)
    model = _configured(LocalGaussian() if model is None else model, pan, filters, sources, full_rank)
    method = method or "em"
    one_of(f"The method for {model.name}", method, model.methods)
    inputs = model.prepared(clip, {} if filters is None else {"filters": filters})[1]
    layout = model.mixture(
        None if clip.channels == 2 else pieces.excerpt(clip, 1.0), rate=clip.rate, **inputs
    ).layout
    count, hop = len(layout.gain), layout.transform.hop
    if count > _MOST_SOURCES:
        raise InputError(f"{count} sources cannot be told apart. Ask for at most {_MOST_SOURCES}.")
    overlap = hop * min(-(-round(_OVERLAP_SECONDS * clip.rate) // hop), _PIECE_SAMPLES // (4 * hop) + 1)
    parts = pieces.spans(len(clip), max(_PIECE_SAMPLES, 4 * overlap), overlap, hop)

    # The mixing is found once, so that no source can change places between pieces.
    pan_sd, init = None, None
    if model.pan is None and filters is None:
        sample = pieces.padded(pieces.excerpt(clip, _EXCERPT_SECONDS))
        if model.infers_pan(clip.channels):
            draws = fit(model, sample, "vb", seed=seed, steps=10, draws=1000, progress=progress).draws["pan"]
            model, pan_sd = replace(model, pan=tuple(draws.mean(axis=(0, 1)))), draws.std(axis=(0, 1))
        else:
            estimate = fit(model, sample, "em", seed=seed, progress=progress).estimate
            init = {name: value for name, value in estimate.items() if name.startswith("spatial")}

    def split(piece: Clip) -> Sources:
        piece, shown = pieces.padded(piece), progress if len(parts) == 1 else False
        fits: list[Posterior] = [
            fit(model, piece, method, seed=(seed + start) % 2**32, init=init, progress=shown, **inputs)
            for start in range(
                STARTS if method in ("em", "vb") and model.variances in ("hybrid", "nmf") else 1
            )
        ]
        return infer_sources(fits[0].program, [one.basis for one in fits])

    joined = pieces.SourceStitcher(clip, parts, count, split)
    features, bands = pieces.FrameStitcher(clip, layout.transform), min(40, max(1, hop // 4))
    for span, found in joined.run("separating", progress):
        if found is not None:
            cepstra = mfcc(found, bands=bands, coefficients=min(20, bands))
            features.add(span, np.stack([cepstra.mean, cepstra.variance]))
    angles = None if model.pan is None else np.array(model.pan)
    return Separation(
        joined.images,
        joined.signals,
        Cepstra(features.values[0], features.values[1], features.times),
        angles,
        pan_sd,
    )


def _configured(model: Any, pan: Any, filters: Any, sources: int | None, full_rank: bool) -> LocalGaussian:
    if not isinstance(model, LocalGaussian):
        raise InputError(f"{model!r} cannot separate. Use LocalGaussian.")
    changes = {"pan": pan, "sources": sources, "full_rank": full_rank or None}
    model = replace(model, **{name: value for name, value in changes.items() if value is not None})
    if model.pan is None and model.sources is None and filters is None:
        raise InputError(
            "Say what is known of the mixing: the pan angles, the filters, or the number of sources."
        )
    return model
