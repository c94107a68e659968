"""Damage as recordings really suffer it, for measuring `repair`."""

from pathlib import Path
from tempfile import TemporaryDirectory

import av
import numpy as np
from scipy.signal import butter, correlate, sosfilt

from ...audio import Clip, load, resample

CLIPPINGS = (
    "plain",
    "dithered",
    "two levels",
    "beside a louder take",
    "MP3, 64 kbit/s",
    "AAC, 64 kbit/s",
    "MP3, 128 kbit/s at 44.1 kHz",
    "AAC, 128 kbit/s at 44.1 kHz",
    "resampled to 44.1 kHz",
    "resampled from 44.1 kHz",
    "soft",
    "soft, then MP3, 64 kbit/s",
    "soft, then MP3, 128 kbit/s at 44.1 kHz",
    "overflow",
)
BUFFERS = ("zeros between wrong samples", "zeros between fades", "repeated")


def overloaded(take: Clip, how: str, generator: np.random.Generator) -> tuple[Clip, Clip]:
    """The truth and the recording, if a take with a peak of 0.9 is cut at ±0.4 in one of the `CLIPPINGS`."""
    take = resample(take, 44100) if how.endswith(("at 44.1 kHz", "from 44.1 kHz")) else take
    clean = 0.9 * take.samples / np.abs(take.samples).max()
    cut = np.round(0.4 * np.tanh(clean / 0.4) * 2**15) / 2**15 if "soft" in how else clean.clip(-0.4, 0.4)
    if how == "dithered":
        clean, cut = clean / 2, np.round(cut * 2**14 + generator.triangular(-1, 0, 1, len(cut))) / 2**15
    elif how == "two levels":
        clean, cut = np.tile(clean, 2), np.append(cut, clean.clip(-0.3, 0.3))
    elif how == "beside a louder take":
        clean, cut = np.tile(clean, 2), np.append(cut, clean)
    elif how == "overflow":
        clean, cut = clean / 0.4, (clean / 0.4 + 1) % 2 - 1
    elif "kbit/s" in how:
        kilobits = int(how.partition(" kbit/s")[0].split()[-1])
        coded = _coded(Clip(cut, take.rate), "aac" if "AAC" in how else "mp3", 1000 * kilobits)
        clean, cut = clean * (coded @ cut) / (cut @ cut), coded  # an encoder may turn the sound down
    rate = {"resampled to 44.1 kHz": 44100, "resampled from 44.1 kHz": 16000}.get(how, take.rate)
    return resample(Clip(clean, take.rate), rate), resample(Clip(cut, take.rate), rate)


def _coded(clip: Clip, codec: str, bit_rate: int) -> np.ndarray:
    with TemporaryDirectory() as folder:
        path = Path(folder) / f"take.{'m4a' if codec == 'aac' else codec}"
        with av.open(path, "w") as file:
            stream = file.add_stream(codec, rate=clip.rate, layout="mono", bit_rate=bit_rate)
            assert isinstance(stream, av.AudioStream)
            frame = av.AudioFrame.from_ndarray(clip.samples.astype(np.float32)[None], "fltp", "mono")
            frame.sample_rate, frame.pts = clip.rate, 0
            file.mux([*stream.encode(frame), *stream.encode(None)])
        decoded = np.pad(load(path).samples, (0, clip.rate // 10))
    delay = correlate(decoded, clip.samples, "valid").argmax()
    return decoded[delay : delay + len(clip)]


def broken_buffers(clean: Clip, how: str, count: int, generator: np.random.Generator) -> Clip:
    """Evenly spaced buffers of 128 samples, each broken in one of the ways in `BUFFERS`."""
    samples = clean.samples.copy()
    for start in np.linspace(0, len(clean), count + 2).astype(int)[1:-1]:
        span = samples[start - 8 : start + 136]
        if how == "repeated":
            span[8:-8] = samples[start - 128 : start]
        elif how == "zeros between fades":
            span *= np.pad(np.zeros(128), 9, "linear_ramp", end_values=1)[1:-1]
        else:
            span[:] = generator.normal(0, clean.samples.std(), 144) * np.pad(
                np.zeros(128), 8, constant_values=1
            )
    return Clip(samples, clean.rate)


def ticks(clean: Clip, per_second: float, order: int, generator: np.random.Generator) -> Clip:
    """Impulses through a filter of this order that passes 0.8 to 9 kHz. They peak about 10 dB above the clip's rms."""
    count, impulses = round(per_second * clean.duration), np.zeros(len(clean))
    heights = generator.uniform(0.25, 1, count) * generator.choice([-1, 1], count)
    impulses[generator.integers(len(clean), size=count)] = heights
    band = butter(order, [800, min(9000, 0.45 * clean.rate)], "bandpass", fs=clean.rate, output="sos")
    rung = sosfilt(band, impulses)
    return Clip(clean.samples + 5 * clean.samples.std() * rung / np.abs(rung).max(), clean.rate)


def synthesised(wave: str, hz: float, seconds: float, rate: int, band_limited: bool) -> Clip:
    """A "sawtooth" or a "square" wave at 16 bits, which is not damaged, though its edges look so."""
    phase = hz * np.arange(round(seconds * rate)) / rate
    if band_limited:
        orders = range(1, int(rate / 2 / hz), 1 if wave == "sawtooth" else 2)
        samples = 0.4 * np.sum([np.sin(2 * np.pi * order * phase) / order for order in orders], axis=0)
    else:
        samples = phase % 1 - 0.5 if wave == "sawtooth" else (phase % 1 < 0.3) - 0.5
    return Clip(np.round(samples * 2**15) / 2**15, rate)
