"""Separating the sources of a multichannel mixture."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.ndimage import uniform_filter1d

from ..audio import Clip, InputError, limits
from ..audio.errors import seed_number
from ..inference import Cepstra, Signal, Sources, mfcc
from ..inference.fitting import fit_plan, plan_fit
from ..inference.kernels.local_gaussian import jackknife_sd
from ..models import LocalGaussian
from ..models.distributions.separable import Separable
from ..models.features.multichannel import Layout
from ..models.parts.rooms import PLACES
from . import pieces
from .fits import check_method, configured, require_clip, with_progress
from .pieces import Recording
from .sources.leakage import with_leakage
from .sources.mixing_choice import count_sources, held_out_scores, in_a_room, room_window
from .sources.splitting import Parts, Splitter, sample_of

STARTS = 3
"""EM and VB find one of many good modes, and the mean over a few is about 0.7 dB better than one."""
VARIANCE_SHARE = 0.75
"""Adding overlapping frames would halve independent errors, and keep all of an error that is itself a
waveform. This share of the variance made 90% intervals cover about 90% on the tuning mixtures. It is not
applied in an unknown room, where the errors of the covariances are themselves waveforms."""
JACKKNIFE = 2.0
"""An angle's jackknife misses the pull of the other sources, which on the tuning mixtures was as large again."""
_PIECE_SECONDS, _PIECE_SAMPLES, _OVERLAP_SECONDS = 10.3, 2**19, 0.5
_COEFFICIENTS = 20
_THUMP_SECONDS = 0.05
_LOUDEST_DB = 6.0  # that an image may be above the mixture


class _RoomEffort(NamedTuple):
    """Rounds of EM to find the covariances; and the rounds and the starts that refit them to each piece."""

    finding: int
    refitting: int
    starts: int

    @staticmethod
    def of(clip: Clip) -> "_RoomEffort":
        """Four or more channels settle sooner, and gain little by a second start."""
        return _RoomEffort(30, 15, 2) if clip.channels < 4 else _RoomEffort(20, 12, 1)


@dataclass(frozen=True, eq=False)
class Separation:
    """Sources in the order given, or else from left to right.

    Attributes:
        images: Each source as it sounds in the mixture's channels. They add up to the mixture, less its
            offset and any noise that the model infers.
        signals: Each source in mono: before its pan or filter, or with full rank the mean of its channels.
        mfcc: Of the mono sources, allowing for errors that neighbouring bins share.
        pan: The angles in degrees, if the mixing is by panning.
        pan_sd: Their standard deviations, if they were inferred.
        mixing: "panned", "filters" or "full rank".
        scores: If the kind of mixing was chosen, the held-out score of each kind in nats a bin.
        window_s: The length of the STFT's window, in seconds.
    """

    images: tuple[Signal, ...]
    signals: tuple[Signal, ...]
    mfcc: Cepstra
    pan: Float[np.ndarray, "sources"] | None
    pan_sd: Float[np.ndarray, "sources"] | None
    mixing: str = "panned"
    scores: dict[str, float] | None = None
    window_s: float | None = None

    def __repr__(self) -> str:
        if self.pan is None:
            return f"Separation({len(self.images)} sources, {self.mixing})"
        return (
            f"Separation({len(self.images)} sources at {', '.join(f'{one:.1f}' for one in self.pan)} degrees)"
        )


@with_progress
def separate(
    clip: Clip,
    *,
    pan: Sequence[float] | None = None,
    filters: Any = None,
    sources: int | str | None = None,
    full_rank: bool | None = None,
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
        sources: How many there are, if their mixing is to be inferred. With "auto" they are counted, up to six.
        full_rank: Infer spatial covariances, as a real room needs, and not pan angles. By default a
            held-out score decides.
        method: One of `LocalGaussian`'s. The default is "em" from several starts, averaged, or
            "svi" if the program was edited beyond EM.
        corrections: Scale each sample's variance by 0.75, or with full rank add to it the error of the fitted
            covariances. Add the doubt about each source's offset too, a jackknife over time to `pan_sd`, and the
            errors that bins share to `mfcc`.

    >>> from audiobayes.audio import example
    >>> her, him = (example(name).cut(0.5, 1.5).samples for name in ("speech", "speech_male"))
    >>> separate(Clip([her + 0.6 * him, 0.8 * him], 16000), sources=2).pan.round() + 0
    array([ 0., 53.])
    """
    settings = (pan, filters, sources, full_rank, model, method, seed, progress, corrections)
    splitter, found = separator(require_clip(clip), *settings)
    signals, images = splitter.whole(found.mfcc_table, progress)
    return Separation(images, signals, found.mfcc(splitter), *found[1:])


class Findings(NamedTuple):
    """A table for the MFCCs' means and variances, and then the fields of `Separation` that tell of the mixing."""

    mfcc_table: Float[np.ndarray, "2 sources coefficients frames"]
    pan: Float[np.ndarray, "sources"] | None
    pan_sd: Float[np.ndarray, "sources"] | None
    mixing: str
    scores: dict[str, float] | None
    window_s: float

    def mfcc(self, splitter: Splitter) -> Cepstra:
        return Cepstra(self.mfcc_table[0], self.mfcc_table[1], splitter.times)


def separator(
    clip: Recording,
    pan: Sequence[float] | None,
    filters: Any,
    sources: int | str | None,
    full_rank: bool | None,
    model: LocalGaussian | None,
    method: str | None,
    seed: int,
    progress: bool | None,
    corrections: bool,
) -> tuple[Splitter, Findings]:
    """All that `separate` does before it takes the pieces in turn."""
    sample, seed = sample_of(clip), seed_number(seed)
    if sources == "auto":
        sources = count_sources(clip) if pan is None and filters is None else None
    given = {"pan": pan, "sources": sources, "full_rank": full_rank or None}
    model = configured(LocalGaussian() if model is None else model, LocalGaussian, "separate", **given)
    if model.pan is None and model.sources is None and filters is None:
        raise InputError(
            "Say what is known of the mixing: the pan angles, the filters, or the number of sources, "
            'which may be "auto".'
        )
    check_method(model, method)
    inputs = model.prepared(sample, {} if filters is None else {"filters": filters})[1]
    count, blind = len(_layout(model, sample, inputs).gain), model.pan is None and filters is None
    limits.at_most("sources", count, limits.SOURCES)
    scores = None
    # A program that was edited may say something of the angles, so it keeps them.
    if blind and full_rank is None and model.infers_pan(clip.channels) and type(model) is LocalGaussian:
        scores = held_out_scores(clip, count, seed)
        model = replace(model, full_rank=in_a_room(scores))
    room = blind and not model.infers_pan(clip.channels)
    if room and model.window_s is None:
        model = replace(model, window_s=room_window(clip, count, seed))
    layout = _layout(model, sample, inputs)
    transform = layout.transform
    # Short pieces save memory. But each refits a room's covariances, and would do that 0.7 dB worse.
    longest = _PIECE_SAMPLES if room else min(_PIECE_SAMPLES, round(_PIECE_SECONDS * clip.rate))
    spans = pieces.frame_spans(clip, transform.hop, longest, _OVERLAP_SECONDS)

    # The mixing is found once, so that no source can change places between pieces.
    model, pan_sd, init = (
        _find_mixing(model, sample, seed, progress, corrections) if blind else (model, None, None)
    )
    pooled = partial(_pooled, model, inputs, method, seed, progress if len(spans) == 1 else False, init)
    bands, power = min(40, max(1, transform.hop // 4)), sample.samples.var(axis=-1).sum()
    splitter = Splitter(
        clip, transform, spans, count, partial(_parts, pooled, corrections, room, bands, power)
    )
    return splitter, Findings(
        np.full((2, count, min(_COEFFICIENTS, bands), len(splitter.times)), np.nan),
        None if model.pan is None else np.array(model.pan),
        pan_sd,
        "full rank" if room else "panned" if filters is None else "filters",
        scores,
        len(transform.window) / clip.rate,
    )


def _parts(
    pooled: Callable[[Clip], Sources], corrections: bool, room: bool, bands: int, power: float, piece: Clip
) -> Parts:
    """`power` is that of the recording's loud stretches."""
    padded, length = pieces.padded(piece), len(piece)
    found = pooled(padded)
    spreads = [np.linalg.norm(image.mean[:, :length].std(axis=1)) for image in found.images]
    _check_loudness(max(spreads) ** 2 / max(power, piece.samples.var(axis=-1).sum()))
    method = "shared" if corrections else "moments"
    cepstra = mfcc(found, method, bands=bands, coefficients=min(_COEFFICIENTS, bands))
    signals = found.signals + found.images
    if corrections:
        offset = np.abs(piece.samples.mean(axis=1))
        gains = [
            one.mean[:length].std() / (spread + 1e-300)
            for one, spread in zip(found.signals, spreads, strict=True)
        ]
        offsets = [*(np.linalg.norm(offset) * gain for gain in gains), *[offset] * len(gains)]
        widened = (
            _in_a_room(found, padded, length)
            if room
            else [one.widened(VARIANCE_SHARE**0.5) for one in signals]
        )
        signals = tuple(_with_offset(one, most, length) for one, most in zip(widened, offsets, strict=True))
    return Parts(signals, np.stack([cepstra.mean, cepstra.variance]))


def _in_a_room(found: Sources, padded: Clip, length: int) -> list[Signal]:
    """The sources and then their images. To cancel another source, a filter must learn its direction."""
    hop, mixture = found.coefficients.hop, padded.samples
    share = min(1.0, (len(found.images) - 1) * (padded.channels - 1) * hop / length)
    return [
        with_leakage(one, mixture if one.mean.ndim > 1 else mixture.mean(axis=0), hop, share)
        for one in found.signals + found.images
    ]


def _layout(model: LocalGaussian, clip: Clip, inputs: dict[str, Any]) -> Layout:
    return model.analyse(
        None if clip.channels == 2 else pieces.excerpt(clip, 1.0), rate=clip.rate, **inputs
    ).layout


def _find_mixing(
    model: LocalGaussian, clip: Clip, seed: int, progress: bool | None, corrections: bool
) -> tuple[LocalGaussian, Float[np.ndarray, "sources"] | None, dict[str, Any] | None]:
    """The model with its angles set, and their standard deviations; or else where to start its covariances."""
    panned = model.infers_pan(clip.channels)
    plan = plan_fit(model, pieces.padded(clip), None, ["vb" if panned else "em", "svi"], (Separable,))
    brief: dict[Any, Any] = {
        "vb": {"draws": 1000, "steps": 10},
        "em": {"steps": _RoomEffort.of(clip).finding},
    }
    posterior = fit_plan(plan, seed, progress=progress, **brief.get(plan.method, {}))
    found = posterior.estimate
    if not panned:
        return (
            model,
            None,
            {name: found[name] for name in found if name.startswith("spatial") or name in PLACES},
        )
    sd = np.hypot(posterior.draws["pan"].std(axis=(0, 1)), JACKKNIFE * corrections * jackknife_sd(plan))
    return replace(model, pan=tuple(found["pan"])), sd, None


def _with_offset(source: Signal, most: Any, length: int) -> Signal:
    """The mixture's offset was taken out, and any of it may be this source's, if its thumps push one way.

    A source whose local mean hardly moves has no such thumps, and the offset is then the recorder's.
    """
    local = uniform_filter1d(source.mean[..., :length], 1 + round(_THUMP_SECONDS * source.rate))
    sd = np.minimum(most, local.std(axis=-1))[..., None]
    return replace(source, sd=np.hypot(source.sd, sd), _sampler=partial(_offset_draws, source, sd))


def _offset_draws(
    source: Signal, sd: np.ndarray, count: int, seed: int
) -> Float[np.ndarray, "count *channels time"]:
    return source.draws(count, seed) + np.multiply.outer(
        np.random.default_rng([seed, 3]).normal(size=count), sd
    )


def _check_loudness(excess: float) -> None:
    """Under the wrong mixing, the only way to explain a recording may be loud sources that cancel."""
    if excess > 10 ** (_LOUDEST_DB / 10):
        raise InputError(
            f"This mixing does not fit the recording: a source would be {10 * np.log10(excess):.0f} dB louder than "
            "the mixture. Angles are in degrees, from 0 at the left to 90 at the right. Give only the number of "
            "sources, or ask for full rank."
        )


def _pooled(
    model: LocalGaussian,
    inputs: dict[str, Any],
    method: str | None,
    seed: int,
    progress: bool | None,
    init: dict[str, Any] | None,
    piece: Clip,
) -> Sources:
    plan = plan_fit(model, piece, method, ["em", "svi"], (Separable,), **inputs)
    climbs = plan.method in ("em", "vb")
    effort = _RoomEffort.of(piece)
    starts = (effort.starts if init else STARTS) if climbs and model.many_modes else 1
    steps = effort.refitting if init and climbs else None
    seeds = [(seed + start) % 2**32 for start in range(starts)]
    return Sources.pooled([fit_plan(plan, one, init, steps=steps, progress=progress) for one in seeds])
