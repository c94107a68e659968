"""A recording, note by note: which pitches begin at each onset, and for how long each can be followed."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ....audio import Clip
from ....audio.pitch import find_pitches
from . import harmonic_bands, sounding, traits
from .harmonic_bands import SHORTEST_SECONDS, SPAN_SECONDS
from .hearing import Heard, hear
from .onsets import find_onsets

_TOGETHER_SECONDS, _FAINTER_DB, _STRUCK_DB = 0.5, 12.0, 6.0


class Event(NamedTuple):
    """The sound from one onset to the next, in samples, with the pitches in it and their chances of sounding."""

    start: int
    end: int
    pitches: Float[np.ndarray, "notes"]
    chances: Float[np.ndarray, "notes"]

    @property
    def playing(self) -> Float[np.ndarray, "playing"]:
        return self.pitches[self.chances >= 0.5]

    def holds(self, pitch: float) -> bool:
        return bool(np.any(abs(self.playing - pitch) < 0.5))


def given_notes(clip: Clip, pitches: Float[np.ndarray, "notes"]) -> tuple[Float[np.ndarray, "notes"], Heard]:
    """Each pitch where it first sounds within 12 dB of its loudest: the times in seconds, and what is heard."""
    spans = _spans(clip)
    harmonic_bands.check_pitches(harmonic_bands.spectra(clip, start=spans[0][0]), pitches)
    if len(spans) == 1:
        return np.full(len(pitches), spans[0][0] / clip.rate), hear(_part(clip, *spans[0]), pitches)
    events = [_event(clip, *span, pitches) for span in spans]
    chances = np.array([event.chances for event in events])
    levels = np.array([_levels(clip, event.start, event.end, event.pitches) for event in events])
    levels = np.where(chances >= 0.5, levels, -np.inf)
    firsts = np.argmax(levels >= levels.max(axis=0) - _FAINTER_DB, axis=0)
    there = chances.max(axis=0) >= 0.5
    firsts[~there] = firsts[there].min() if there.any() else 0
    parts = []
    for note, first in enumerate(firsts):
        last = _last(clip, events, first, events[first].pitches[note])
        beside = np.flatnonzero(
            (chances[first : last + 1] >= 0.5).any(axis=0) & (np.arange(len(firsts)) != note)
        )
        heard = hear(_part(clip, events[first].start, events[last].end), pitches[[note, *beside]]).take([0])
        parts.append(heard._replace(sounding=chances[first, [note]]))
    return np.array([events[first].start for first in firsts]) / clip.rate, Heard.join(parts)


def first_chord(clip: Clip, count: int) -> tuple[Float[np.ndarray, "notes"], Heard]:
    """So many pitches, from the first half second or more in which any sounds."""
    spans = _spans(clip)
    start = next((span[0] for span in spans if len(_event(clip, *span).playing)), spans[0][0])
    end = next((end for _, end in spans if end - start > _TOGETHER_SECONDS * clip.rate), len(clip))
    part = _part(clip, start, end)
    return np.full(count, start / clip.rate), hear(part, _pitches(part, count))


def all_notes(clip: Clip) -> tuple[Float[np.ndarray, "notes"], Heard]:
    """Every note that is found, in order of time and then of pitch. One that is held over an onset counts once."""
    events = [_event(clip, *span) for span in _spans(clip)]
    times, parts = [], []
    for first, event in enumerate(events):
        before = events[first - 1] if first else None
        new = [
            pitch
            for pitch in event.playing
            if not (before and before.holds(pitch)) or _struck(clip, before, event, pitch)
        ]
        for pitch in new:
            last, pitches = _last(clip, events, first, pitch), [pitch]
            for other in np.concatenate([one.playing for one in events[first : last + 1]]):
                pitches += [other] if min(abs(other - np.array(pitches))) >= 0.5 else []
            heard = hear(_part(clip, event.start, events[last].end), pitches).take([0])
            parts.append(heard._replace(sounding=event.chances[event.pitches == pitch][:1]))
            times.append(event.start / clip.rate)
    if not parts:
        return np.empty(0), hear(_part(clip, events[0].start, events[0].end), [36.0]).take([])
    return np.array(times), Heard.join(parts)


def _spans(clip: Clip) -> list[tuple[int, int]]:
    """An onset too near the end to analyse is left out, unless it is the only one."""
    first, *rest = find_onsets(clip)
    return list(
        pairwise(
            [first, *(at for at in rest if len(clip) - at > 2 * SHORTEST_SECONDS * clip.rate), len(clip)]
        )
    )


def _part(clip: Clip, start: int, end: int) -> Clip:
    return Clip(clip.samples[start : min(end, start + round(SPAN_SECONDS * clip.rate))], clip.rate)


def _pitches(part: Clip, count: int | None = None) -> Float[np.ndarray, "notes"]:
    found = harmonic_bands.spectra(part, start=0)
    return find_pitches(found.power.mean(axis=0), found.step_hz, count, found.top_hz)


def _event(clip: Clip, start: int, end: int, pitches: np.ndarray | None = None) -> Event:
    part = _part(clip, start, end)
    pitches = _pitches(part) if pitches is None else pitches
    peaks = sounding.peaks(part)
    exact = sounding.tuned(peaks, pitches)
    return Event(start, end, exact, sounding.chance(peaks, exact))


def _levels(clip: Clip, start: int, end: int, pitches: Sequence[float] | np.ndarray) -> np.ndarray:
    """The highest level of each pitch's free partials, in dB."""
    found = harmonic_bands.spectra(_part(clip, start, end), start=0)
    tracks = map(traits.track, [found] * len(pitches), pitches, sounding.free_partials(pitches, 12))
    return 10 * np.log10([np.max(one.power @ one.free**2) for one in tracks])


def _struck(clip: Clip, before: Event, event: Event, pitch: float) -> bool:
    """Whether a pitch that sounded before an onset is played again there."""
    pitches = [pitch, *(other for other in event.playing if abs(other - pitch) >= 0.5)]
    window = round(harmonic_bands.WINDOW_SECONDS * clip.rate)
    old = _levels(clip, max(before.start, event.start - window), event.start, pitches)
    new = _levels(clip, event.start, min(event.end, event.start + 3 * window), pitches)
    return bool(new[0] > old[0] + _STRUCK_DB)


def _last(clip: Clip, events: list[Event], first: int, pitch: float) -> int:
    """The last event through which a note is held, within the span that is analysed."""
    last, limit = first, events[first].start + SPAN_SECONDS * clip.rate
    for event in events[first + 1 :]:
        # A slow attack can have two onsets, the second of which is no new stroke.
        settled = event.start - events[first].start > 0.25 * clip.rate
        if (
            event.start > limit
            or not event.holds(pitch)
            or (settled and _struck(clip, events[last], event, pitch))
        ):
            break
        last += 1
    return last
