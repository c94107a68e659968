"""Long spectrograms of speech, music and noise, from which training mixtures are cut."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
from audiobayes.audio import Clip, istft, load, resample, stft
from audiobayes.models.features.surroundings import OVERLAP
from jaxtyping import Complex, Float
from numpy.random import Generator
from scipy.ndimage import uniform_filter1d
from scipy.signal import butter, fftconvolve, lfilter, sosfilt, sosfiltfilt

RATE, HOP = 16000, 256
Sound = Float[np.ndarray, "time"]
Reel = Complex[np.ndarray, "frames frequency"]


def reels(folder: Path, random: Generator) -> dict[str, Reel]:
    """Every sound has unit power. Speed is changed as on tape, for other voices and other machines."""
    readers, events = (_read((folder / "training" / kind).rglob("*.flac")) for kind in ("speech", "noise"))
    # Some readers' rooms rumble, and the network must not take that for speech.
    readers = [sosfiltfilt(butter(4, 60, "high", fs=RATE, output="sos"), one) for one in readers]
    instruments = [
        _read(one.glob("*.flac"))
        for one in sorted(
            [*(folder / "notes" / "fluid").iterdir(), *(folder / "notes_more" / "extra").iterdir()]
        )
    ]

    def voice(sound: Sound, speed: float) -> Sound:
        sound = _paused(_sped(sound, speed * random.uniform(0.96, 1.04)), random)
        return _in_room(sound, random, 0.4) if random.random() < 0.15 else sound

    def babble() -> Sound:
        count = round(log_uniform(random, 3, 24))
        voices = (
            _sped(readers[pick], random.uniform(0.9, 1.2)) for pick in random.choice(len(readers), count)
        )
        total = sum(
            np.roll(np.resize(one, 8 * RATE), random.integers(8 * RATE)) * random.lognormal(0, 0.4)
            for one in voices
        )
        return _in_room(total, random, 2.5)

    def event(sound: Sound, speed: float) -> Sound:
        sound = _sped(sound, speed)
        return _in_room(sound, random, 1.0) if random.random() < 0.4 else sound

    def note_of(notes: list[Sound]) -> Callable[[Generator], Sound]:
        return lambda random: _sped(notes[random.integers(len(notes))], random.uniform(0.97, 1.03))

    players = [*map(note_of, instruments), *[_plucked, _plucked, _struck, _struck, _struck, _held] * 3]
    sounds = {
        "speech": (voice(one, speed) for speed in (0.88, 1, 1.1, 1.24) for one in readers),
        "babble": (babble() for _ in range(150)),
        "events": (event(one, speed) for speed in (0.45, 0.7, 1, 1.5) for one in events),
        "clatter": (_in_room(_clatter(random), random, 0.7) for _ in range(150)),
        "whine": (_whine(random) for _ in range(100)),
        "rumble": (_rumble(random) for _ in range(200)),
        "white": (random.normal(size=120 * RATE) for _ in range(1)),
        "music": (
            _piece(players, random) if index % 3 else _song(readers[random.integers(len(readers))], random)
            for index in range(600)
        ),
    }
    return {name: np.concatenate([_spectrogram(one) for one in each]) for name, each in sounds.items()}


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _read(paths: Iterable[Path]) -> list[Sound]:
    sounds = (np.trim_zeros(load(path, rate=RATE).samples) for path in sorted(paths))
    return [(one - one.mean()) / one.std() for one in sounds]


def _spectrogram(sound: Sound) -> Reel:
    return stft(Clip(sound / sound.std(), RATE), OVERLAP * HOP, HOP).values.T.astype(np.complex64)


def _sped(sound: Sound, speed: float) -> Sound:
    return resample(Clip(sound, round(RATE * speed)), RATE).samples


def _paused(sound: Sound, random: Generator) -> Sound:
    """An audiobook has few pauses. This adds one at the quietest moment of every three seconds."""
    energy = uniform_filter1d(sound**2, RATE // 20)
    cuts = [start + energy[start : start + 3 * RATE].argmin() for start in range(0, len(sound), 3 * RATE)]
    pauses = (np.zeros(int(random.exponential(0.6) * RATE)) for _ in range(len(cuts) + 1))
    return np.concatenate([one for pair in zip(np.split(sound, cuts), pauses, strict=True) for one in pair])


def _in_room(sound: Sound, random: Generator, echo: float) -> Sound:
    """`echo` is about the amplitude of the reverberation, beside that of the direct sound."""
    seconds = np.arange(RATE) / RATE
    tail = lfilter([1], [1, -0.5], random.normal(size=RATE)) * 1e-3 ** (seconds / random.uniform(0.2, 1.2))
    return (
        sound
        + fftconvolve(sound, tail / np.linalg.norm(tail) * echo * random.lognormal(0, 0.5))[: len(sound)]
    )


def _wander(random: Generator, length: int, hz: float) -> Sound:
    """A smooth path of unit variance."""
    knots = random.normal(size=int(length / RATE * hz) + 3)
    return np.interp(np.arange(length) / RATE * hz, np.arange(len(knots)), knots)


def _partials(hz: Sound, amplitudes: Float[np.ndarray, "partials"], random: Generator) -> Sound:
    """Harmonics of a pitch that may move, up to the top of the band."""
    cycle = np.r_[0, amplitudes[: int(7900 / hz.max())]]
    table = np.fft.irfft(cycle * np.exp(2j * np.pi * random.random(len(cycle))), 4096)
    return np.interp(np.cumsum(hz) / RATE % 1 * 4096, np.arange(4097), np.r_[table, table[0]])


def _whine(random: Generator) -> Sound:
    hz = log_uniform(random, 25, 3000) * np.exp(log_uniform(random, 1e-3, 0.1) * _wander(random, 6 * RATE, 1))
    orders = np.arange(1, 1 + round(log_uniform(random, 1, 40)))
    return _partials(hz, random.lognormal(0, 1, len(orders)) / orders ** random.uniform(0, 2), random)


def _rumble(random: Generator) -> Sound:
    low = butter(random.integers(1, 5), log_uniform(random, 1, 120), fs=RATE, output="sos")
    return sosfilt(low, random.normal(size=8 * RATE)) * np.hanning(8 * RATE) ** 0.2


def _struck(random: Generator) -> Sound:
    """A few modes that ring, which may bend as a drum's do, and a burst of noise."""
    seconds, lowest, ring = (
        np.arange(RATE) / RATE,
        log_uniform(random, 50, 3000),
        log_uniform(random, 0.005, 0.3),
    )
    clock = seconds + random.choice([0, random.uniform(-0.3, 0.5)]) * 0.05 * (1 - np.exp(-seconds / 0.05))
    modes = np.minimum(lowest * np.r_[1, 1 + random.exponential(2, random.integers(6))], 7500)
    tone = sum(
        random.lognormal() * np.sin(2 * np.pi * hz * clock) * np.exp(-seconds / ring * (hz / lowest) ** 0.5)
        for hz in modes
    )
    low = log_uniform(random, 50, 3000)
    band = butter(1, [low, min(7900, low * log_uniform(random, 2, 30))], "bandpass", fs=RATE, output="sos")
    burst = sosfilt(band, random.normal(size=RATE)) * np.exp(-seconds / log_uniform(random, 0.001, 0.08))
    return tone + burst * log_uniform(random, 0.3, 30)


def _clatter(random: Generator) -> Sound:
    things, total = [_struck(random) for _ in range(4)], np.zeros(7 * RATE)
    for start in random.integers(6 * RATE, size=round(log_uniform(random, 3, 60))):
        thing = things[random.integers(len(things))]
        total[start : start + RATE] += thing / thing.std() * random.lognormal(0, 0.8)
    return total[: 6 * RATE]


def _plucked(random: Generator) -> Sound:
    """One to three strings, perhaps through an amplifier that distorts."""
    seconds, root = np.arange(3 * RATE) / RATE, log_uniform(random, 40, 700)
    total, orders = np.zeros(len(seconds)), np.arange(1, 60)
    for ratio in random.choice([1, 1.26, 1.498, 2], random.integers(1, 4), replace=False):
        for slope, decay in ((2, log_uniform(random, 0.3, 4)), (0.7, log_uniform(random, 0.03, 0.5))):
            amplitudes = random.lognormal(0, 0.7, len(orders)) / orders**slope
            total += _partials(np.full(len(seconds), root * ratio), amplitudes, random) * np.exp(
                -seconds / decay
            )
    return np.tanh(total / total.std() * log_uniform(random, 0.03, 10))


def _held(random: Generator) -> Sound:
    orders = np.arange(1, 1 + round(log_uniform(random, 1, 150)))
    amplitudes = random.lognormal(0, random.uniform(0, 1), len(orders)) / orders ** random.uniform(0.7, 2)
    return _partials(np.full(6 * RATE, log_uniform(random, 35, 2000)), amplitudes, random)


def _song(speech: Sound, random: Generator) -> Sound:
    """A reader's vowels, drawn out and sung to a tune, with the consonants between them."""
    length, beat = 6 * RATE, log_uniform(random, 0.15, 0.5)
    durations = (RATE * beat * random.choice([1, 1, 2, 2, 4], 40)).astype(int) + 1
    tune = np.repeat(np.clip(np.cumsum(random.integers(-3, 4, 40)), -7, 7) / 17.3, durations)[:length]
    vibrato = random.uniform(0, 0.03) * np.sin(2 * np.pi * random.uniform(4.5, 7) * np.arange(length) / RATE)
    drift = random.uniform(0.004, 0.02) * _wander(random, length, 5) + 0.004 * _wander(random, length, 60)
    glide = int(RATE * random.uniform(0.04, 0.15))
    hz = log_uniform(random, 105, 450) * np.exp(uniform_filter1d(tune, glide) + vibrato + drift)
    voiced, breath = (
        _spectrogram(_partials(hz, np.ones(80), random)),
        _spectrogram(random.normal(size=length)),
    )
    power = np.abs(_spectrogram(speech)) ** 2
    vowel = power[:, 4:48].sum(axis=1) / (power.sum(axis=1) + power.sum(axis=1).mean() / 10)
    clock = np.cumsum(1 + random.uniform(1, 6) * (vowel > 0.6))
    frames = np.searchsorted(clock, (np.arange(len(voiced)) + random.uniform(0, clock[-1])) % clock[-1])
    envelope = uniform_filter1d(uniform_filter1d(power[frames].astype(float), 13), 7, axis=0).clip(0)
    airy = (1 - uniform_filter1d(vowel[frames], 5)[:, None].clip(0, 1)) ** 4 + np.linspace(
        0.01, 0.3, power.shape[1]
    )
    values = np.sqrt(envelope) * (voiced * np.maximum(1 - airy, 0) + breath * airy)
    sound = istft(replace(stft(Clip(hz, RATE), OVERLAP * HOP, HOP), values=values.T)).samples
    return _in_room(sound, random, log_uniform(random, 0.02, 0.4))


def _piece(players: list[Callable[[Generator], Sound]], random: Generator) -> Sound:
    """One to three parts, each a run of one player's notes."""
    total, beat = np.zeros(12 * RATE), log_uniform(random, 0.1, 0.7)
    for pick in random.choice(len(players), random.choice([1, 1, 1, 2, 3])):
        player, start, level = players[pick], 0, random.lognormal(0, 0.5)
        notes, release = [player(random) for _ in range(6)], log_uniform(random, 0.03, 0.5)
        steps = [1, 1, 2, 3] if player is _struck else [1, 2, 2, 4, 8] if player is not _held else [2, 8, 40]
        while start < 6 * RATE:
            note, step = notes[random.integers(len(notes))], round(RATE * beat * random.choice(steps))
            fade = np.exp(-np.maximum(np.arange(len(note)) - step, 0) / (release * RATE))
            total[start : start + len(note)] += note / note.std() * fade * level * random.lognormal(0, 0.3)
            start += step
    return _in_room(total[: 6 * RATE], random, log_uniform(random, 0.03, 0.7))
