"""The kinds of sound that `denoise` knows, and the choice between them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import uniform_filter1d

from ...inference.kernels.nmf import hidden_frame_scores
from ...models import ISTNMF, Dictionary
from ...models.features.frames import Frames
from ...models.features.recording import Analysed
from ...models.parts.background import RUMBLE_HZ

KINDS = ("speech", "music", "free")
_FRAMES, _HIDDEN, _HIDDEN_EVERY = 64, 6, 16
_MOST_NATS = 0.5  # that one bin can count for; a few onsets would otherwise decide
_MARGIN, _MARGIN_HELD = 0.2, 0.5  # nats a bin: speech's head start, and what held partials take off it
_NARROW = 0.035  # nats a bin, which is about twice the sd of a lead from seed to seed
_HELD_FRAMES, _HELD_HZ, _ENVELOPE_BINS = 8, (80.0, 3100.0), 15
_STEADIEST_SPEECH = 0.4  # the share of its loudest moments that may be as loud all the time


class Choice(NamedTuple):
    kind: str
    doubtful: bool = False  # whether speech, from which the most is removed, only just won


def model_for(kind: str, own: ISTNMF | None = None) -> ISTNMF:
    """The shipped model for a kind of sound, or the user's own with that kind's noise.

    Speech pauses, and so shows its noise. Other sound may not, so less of it is taken for noise.
    """
    model = ISTNMF(dictionary=getattr(Dictionary, kind)()) if own is None else own
    return model if model.infers_noise else replace(model, noise="inferred" if kind == "speech" else "steady")


def is_shipped(dictionary: Dictionary | None) -> bool:
    return any(dictionary == getattr(Dictionary, kind)() for kind in KINDS)


def likeliest(clip: Analysed, inputs: dict[str, Any], seed: int) -> Choice:
    """The kind whose dictionary best predicts hidden frames in the loudest second of a surveyed clip.

    All are tried under the same cautious noise, which would otherwise explain a held note for them.
    """
    frames: Frames = clip.features
    loud, hz = _loud(frames), frames.transform.frequencies
    hidden = (np.arange(_FRAMES) + (_HIDDEN_EVERY + _HIDDEN) // 2) % _HIDDEN_EVERY < _HIDDEN

    def predictions(*kinds: str) -> list[Float[np.ndarray, "frequency hidden"]]:
        models = [replace(model_for(kind), noise="steady") for kind in kinds]
        return hidden_frame_scores(models, clip, inputs, loud, hidden, seed)

    def lead(one: np.ndarray, other: np.ndarray) -> float:
        # Hearing resolves low frequencies more finely, and there one kind of sound differs most from another.
        nats = np.clip(one - other, -_MOST_NATS, _MOST_NATS).sum(axis=1) / max(1, one.shape[1])
        return float(np.average(nats, weights=1 / (hz + 500)))

    speech, music = predictions("speech", "music")
    ahead = _MARGIN - _MARGIN_HELD * _held(frames, loud) - lead(music, speech)
    if ahead > 0 and _steady_share(frames, loud) < _STEADIEST_SPEECH:
        return Choice("speech", ahead < _NARROW)
    return Choice("free" if lead(predictions("free")[0], music) > 0 else "music")


def _loud(frames: Frames) -> Int[np.ndarray, "chosen"]:
    """The frames of the two loudest half seconds."""
    energy = np.sqrt(frames.power[frames.transform.frequencies > 30].sum(axis=0)) * frames.observed
    if len(energy) <= _FRAMES:
        return np.arange(len(energy))
    size = _FRAMES // 2
    sums = np.convolve(energy, np.ones(size), "valid")
    first = int(sums.argmax())
    sums[max(0, first - size + 1) : first + size] = -1
    if sums.max() < 0:
        return min(first, len(energy) - _FRAMES) + np.arange(_FRAMES)
    return np.add.outer(np.sort([first, sums.argmax()]), np.arange(size)).ravel()


def _held(frames: Frames, chosen: Int[np.ndarray, "chosen"]) -> float:
    """The correlation of the spectrum's fine structure with itself 128 ms later: 0.1 in speech, 0.8 in a note."""
    power = frames.power[slice(*np.searchsorted(frames.transform.frequencies, _HELD_HZ))][:, chosen]
    levels = np.log(power + 1e-3 * power.mean())
    fine = levels - uniform_filter1d(levels, _ENVELOPE_BINS, axis=0)
    return float(np.sum(fine[:, _HELD_FRAMES:] * fine[:, :-_HELD_FRAMES]) / (np.sum(fine**2) + 1e-30))


def _steady_share(frames: Frames, chosen: Int[np.ndarray, "chosen"]) -> float:
    """The share of these frames' power that never goes away, and yet is no plain hiss or rumble."""
    assert frames.background is not None
    power, audible = (
        frames.level * frames.power[:, chosen].mean(axis=1),
        frames.transform.frequencies > RUMBLE_HZ,
    )
    steady = np.clip(frames.background.floor - frames.background.plain, 0, power)
    return float(steady[audible].sum() / power[audible].sum())
