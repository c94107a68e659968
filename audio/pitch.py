"""Pitches: their names, and finding those that sound in a spectrum."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import maximum_filter1d

from .errors import InputError
from .mel import mel_filters

_LETTERS = "C C# D D# E F F# G G# A A# B".split()  # noqa: SIM905
_CANDIDATES = np.arange(23.6, 108.5, 0.2)
_HARMONICS = np.arange(1, 21)
_MOST_NOTES = 6
_CANCEL, _GROWTH, _WHITEN, _ALPHA, _BETA = 0.9, 0.7, 0.33, 52, 320


def midi(pitch: Any) -> float:
    """A MIDI number, where 69 is 440 Hz, from a number or a note name. Middle C is C4.

    >>> midi("Bb3"), midi("f♯5"), midi("60.5")
    (58.0, 78.0, 60.5)
    """
    text = str(pitch).strip().replace("−", "-")
    if name := re.fullmatch(r"([A-Ga-g])([#♯sb♭]{0,2})(-?\d)", text):
        accidental = sum(-1 if sign in "b♭" else 1 for sign in name[2])
        number = float(_LETTERS.index(name[1].upper()) + accidental + 12 * (int(name[3]) + 1))
    else:
        try:
            number = float(text.replace(",", "."))
        except ValueError:
            raise InputError(
                f"Cannot read the pitch {pitch!r}. Give a MIDI number, or a name such as C4 or Bb3."
            ) from None
    if not 12 <= number <= 127:
        raise InputError(
            f"The pitch {pitch} is outside MIDI 12 (C0) to 127. Give a MIDI number or a note name, not Hz."
        )
    return number


def note_name(pitch: float) -> str:
    return f"{_LETTERS[round(pitch) % 12]}{round(pitch) // 12 - 1}"


def hertz(pitch: Any) -> Any:
    return 440 * 2 ** ((pitch - 69) / 12)


def find_pitches(
    power: Float[np.ndarray, "frequency"], step_hz: float, count: int | None = None, top_hz: float = np.inf
) -> Float[np.ndarray, "notes"]:
    """Klapuri's method: take the pitch whose harmonics hold most of the whitened spectrum, cancel it, and repeat.

    Without a `count`, it stops once another note adds too little. No pitch comes within a semitone
    of `top_hz`.
    """
    power = power[: int(6500 / step_hz)]
    bands = mel_filters(np.arange(len(power)) * step_hz, 30)
    level = bands @ power / bands.sum(axis=1)
    centres = bands @ np.arange(len(power)) / bands.sum(axis=1)
    gain = (level + 1e-5 * level.max()) ** ((_WHITEN - 1) / 2)
    residual = np.sqrt(power) * np.interp(np.arange(len(power)), centres, gain)
    hz = hertz(_CANDIDATES)[:, None]
    places = hz * _HARMONICS / step_hz
    weights = (hz + _ALPHA) / (hz * _HARMONICS + _BETA) * (places < len(power) - 1)
    reach = np.minimum(0.007 * places, 6).round().astype(int)
    places = np.minimum(places.round().astype(int), len(power) - 1)
    found: list[float] = []
    total = best = 0.0
    while len(found) < (count or _MOST_NOTES):
        peaks = np.array([maximum_filter1d(residual, 2 * width + 1) for width in range(7)])[reach, places]
        salience = np.sum(weights * peaks, axis=1)
        salience[np.isin(_CANDIDATES.round(), np.round(found)) | (hertz(_CANDIDATES + 1) >= top_hz)] = -1
        at = int(salience.argmax())
        total += salience[at]
        if count is None and total / (len(found) + 1) ** _GROWTH <= best:
            break
        found.append(_CANDIDATES[at])
        best = total / len(found) ** _GROWTH
        # A partial that stands above its neighbours is probably shared, so that much of it is left for other notes.
        around = np.convolve(np.pad(peaks[at], 1, "edge"), [1 / 3] * 3, "valid")
        share = _CANCEL * np.minimum(1, around / (peaks[at] + 1e-30))
        for place, width, part in zip(places[at], reach[at] + 4, share, strict=True):
            residual[max(0, place - width) : place + width + 1] *= 1 - part
    return np.sort(found)
