"""Finding and separating talkers in a binaural recording."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int

from ..audio import HRTF, Clip, InputError
from ..audio.errors import seed_number
from ..audio.sofa import Directions, angles_between, unit_vectors
from ..inference import Posterior, Signal, Sources
from ..inference.fitting import Plan, fit_plan, plan_fit
from ..inference.kernels.binaural import count_scores, places, with_neighbours
from ..models import BinauralMixture, SpicMap
from ..models.distributions.cue_mixture import CueMixture
from . import pieces
from .fits import check_method, configured, require_clip, with_progress
from .pieces import Recording
from .sources.splitting import Parts, Splitter, sample_of

MOST_CHOSEN = 5
MARGINS = {True: 0.07, False: 0.25}
"""What one more source must add to a bin's score, with a map that matches and one that does not.
Any extra source adds a little, by soaking up bins that mix the others."""
_PIECE_SECONDS, _PIECE_SAMPLES, _OVERLAP_SECONDS, _EXCERPT_SECONDS = 6.4, 2**18, 0.5, 10.0
MISMATCH = (
    "The map fits this recording poorly, as one of another head or room would. Trust the angle to the left or "
    "right, but not elevation or front and back. For those, give responses measured on this head, in this room."
)
_MOST_SOURCES = 12


@dataclass(frozen=True, eq=False)
class Localization:
    """Talkers from left to right. Angles are in degrees, with left and up positive.

    Attributes:
        azimuth, elevation: Each source's most probable direction, and `probability` its probability.
        directions: The map's directions, and `probabilities` each source's posterior over them.
        images: Each source in both ears, and `signals` the mean of its ears.
        masks: The chance that each bin is each source's, at `frequencies` and `times`.
        comparison: If the number of sources was inferred, how well each number predicts unseen frames.
        mismatch: The probability that the map is of another head, or lacks the room's echoes. Over a half,
            `localize` warns, and only the angle to the left or right should be trusted.
    """

    azimuth: Float[np.ndarray, "sources"]
    elevation: Float[np.ndarray, "sources"]
    probability: Float[np.ndarray, "sources"]
    directions: Directions
    probabilities: Float[np.ndarray, "sources positions"]
    images: tuple[Signal, ...]
    signals: tuple[Signal, ...]
    masks: Float[np.ndarray, "sources frequency frames"]
    frequencies: Float[np.ndarray, "frequency"]
    times: Float[np.ndarray, "frames"]
    comparison: pd.DataFrame | None
    mismatch: float = 0.0

    @property
    def binary_masks(self) -> Bool[np.ndarray, "sources frequency frames"]:
        """Each bin given whole to its most probable source."""
        return self.masks.argmax(axis=0) == np.arange(len(self.masks))[:, None, None]

    def to_xarray(self) -> xr.Dataset:
        """The masks, each source's posterior over the map, and `mismatch` as an attribute."""
        variables = {
            "masks": (("source", "frequency", "time"), self.masks),
            "probability": (("source", "position"), self.probabilities),
        }
        angles = {
            "azimuth": ("position", self.directions[:, 0]),
            "elevation": ("position", self.directions[:, 1]),
        }
        return xr.Dataset(
            variables,
            {"source": np.arange(len(self.masks)) + 1, "frequency": self.frequencies, "time": self.times}
            | angles,
            {"mismatch": self.mismatch},
        )

    def __repr__(self) -> str:
        rows = zip(self.azimuth, self.elevation, self.probability, strict=True)
        parts = ["azimuth {:.0f}, elevation {:.0f} ({:.0%})".format(*row) for row in rows]
        if self.mismatch > 0.5:
            parts.append(f"map of another head or room ({self.mismatch:.0%})")
        return f"Localization({'; '.join(parts)})"


@with_progress
def localize(
    clip: Clip,
    sources: int | None = None,
    *,
    hrtf: HRTF | SpicMap | None = None,
    silence: Clip | None = None,
    model: BinauralMixture | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    corrections: bool = True,
) -> Localization:
    """Where each talker is, and what each says, from a recording of any length made at two ears.

    Args:
        sources: How many there are. If neither this nor a `model` says, up to five are tried and compared.
        hrtf: The head's responses, or a map made from them. By default the bundled KEMAR head.
        silence: A recording of the room's noise. Without one it is read from the mixture's pauses.
        method: One of `BinauralMixture`'s. The default is "em", or "svi" if the program was edited beyond EM.
        corrections: Temper the directions' probabilities, widen them if the map is of another head or room,
            and let each bin's mask heed its neighbours.

    >>> from audiobayes.audio import example
    >>> head, (her, him) = HRTF.kemar(), (example(name).cut(0.5, 2) for name in ("speech", "speech_male"))
    >>> localize(Clip(head.place(her, 30, 20).samples + head.place(him, -45).samples, 16000), 2)
    Localization(azimuth 30, elevation 20 (100%); azimuth -45, elevation 0 (100%))
    """
    splitter, found = locator(
        require_clip(clip), sources, hrtf, silence, model, method, seed, progress, corrections
    )
    masks = np.full((*found.masks.shape[:2], len(found.times)), np.nan, np.float32)
    signals, images = splitter.whole(masks, progress)
    return replace(found, images=images, signals=signals, masks=masks)


def locator(
    clip: Recording,
    sources: int | None,
    hrtf: HRTF | SpicMap | None,
    silence: Clip | None,
    model: BinauralMixture | None,
    method: str | None,
    seed: int,
    progress: bool | None,
    corrections: bool,
) -> tuple[Splitter, Localization]:
    """All that `localize` does before it takes the pieces in turn. The result has no sound or masks yet."""
    loudest, seed = sample_of(clip), seed_number(seed)
    choose = sources is None and model is None
    given = {
        "sources": sources,
        "map": SpicMap.from_hrtf(hrtf) if isinstance(hrtf, HRTF) else hrtf,
        "sum_out": False,
    }
    model = configured(BinauralMixture(1) if model is None else model, BinauralMixture, "localize", **given)
    if model.sources > _MOST_SOURCES:
        raise InputError(f"{model.sources} talkers cannot be told apart. Ask for at most {_MOST_SOURCES}.")
    check_method(model, method)
    inputs = model.prepared(
        loudest, {} if silence is None else {"silence": require_clip(silence, "The silence")}
    )[1]

    sample, comparison = pieces.padded(pieces.excerpt(clip, _EXCERPT_SECONDS)), None
    if choose:
        comparison = _compare_counts(model, sample, inputs)
        model = replace(model, sources=int(comparison.index[comparison.chosen][0]))
    whole = clip.duration <= _EXCERPT_SECONDS and len(clip) <= _PIECE_SAMPLES
    plan = _plan(model, inputs, method, sample)
    posterior = fit_plan(plan, seed, progress=progress)
    position, probabilities, mismatch = places(plan, posterior, tempered=corrections)
    if mismatch > 0.5:
        warnings.warn(MISMATCH, stacklevel=3)
    directions = model.spic.directions
    # Of directions that sound alike, such as all straight ahead and above, name the nearest to the front.
    ahead = 1 - 1e-6 * angles_between(directions, np.zeros((1, 2)))[:, 0]
    best = position if model.likelihood == "paper" else np.argmax(probabilities * ahead, axis=1)
    order = np.argsort(-unit_vectors(directions[best])[:, 1], kind="stable")

    # The directions are found once, so that no source can change places between pieces.
    known = replace(model, directions=directions[position])
    transform = plan.program.layout.transform
    refine = with_neighbours if corrections and model.likelihood == "robust" else None
    planned = partial(_plan, known, inputs, method)
    split = partial(_parts, posterior if whole else None, planned, seed, refine, order)
    longest = _PIECE_SAMPLES if whole else min(_PIECE_SAMPLES, round(_PIECE_SECONDS * clip.rate))
    spans = pieces.frame_spans(clip, transform.hop, longest, _OVERLAP_SECONDS)
    splitter = Splitter(clip, transform, spans, model.sources, split)
    return splitter, Localization(
        directions[best[order], 0],
        directions[best[order], 1],
        probabilities[order, best[order]],
        directions,
        probabilities[order],
        (),
        (),
        np.empty((model.sources, len(transform.frequencies), 0), np.float32),
        transform.frequencies,
        splitter.times,
        comparison,
        mismatch,
    )


def _plan(model: BinauralMixture, inputs: dict[str, Any], method: str | None, piece: Clip) -> Plan:
    return plan_fit(model, piece, method, ["em", "svi"], (CueMixture,), **inputs)


def _parts(
    only: Posterior | None,
    planned: Callable[[Clip], Plan],
    seed: int,
    refine: Any,
    order: Int[np.ndarray, "sources"],
    piece: Clip,
) -> Parts:
    """`only` is the posterior of a recording that is a single piece."""
    found = Sources.pooled(
        [only or fit_plan(planned(pieces.padded(piece)), seed, progress=False)], refine=refine
    )
    size = np.abs(found.coefficients.values[order])  # the masks add up to one
    signals = tuple(group[at] for group in (found.signals, found.images) for at in order)
    return Parts(signals, (size / (size.sum(axis=0) + 1e-300)).astype(np.float32))


def _compare_counts(model: BinauralMixture, clip: Clip, inputs: dict[str, Any]) -> pd.DataFrame:
    """Cross-validate each number of sources on alternate stretches, and take the last that adds enough."""
    most = min(MOST_CHOSEN, len(model.spic.directions))
    totals, matched = count_scores(plan_fit(replace(model, sources=most), clip, None, **inputs))
    gains = np.diff(totals, axis=0, prepend=np.nan)
    columns = {
        "score": totals.sum(axis=1),
        "gain": gains.sum(axis=1),
        "gain_se": gains.std(axis=1) * gains.shape[1] ** 0.5,
    }
    table = pd.DataFrame(columns, pd.RangeIndex(1, most + 1, name="sources"))
    enough = ~(table.gain < MARGINS[matched]).cummax()
    return table.assign(chosen=table.index == enough.sum())
