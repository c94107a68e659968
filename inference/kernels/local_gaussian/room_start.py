"""A start for full-rank covariances: find each source's delay or level, then cluster the bins by direction."""

from dataclasses import replace

import numpy as np
import scipy.fft
from jaxtyping import Complex, Float, Inexact
from scipy.ndimage import gaussian_filter1d

from ....audio import STFT, Clip, istft, stft
from ....models.parts.rooms import PLACES, SOUND_SPEED
from .clustering import HIGHEST_HZ, Clusters, Frequencies, Seen, cluster
from .pan_start import check_diverse, peaks

Covariances = Complex[np.ndarray, "sources frequency channels channels"]

_LONGEST_DELAY, _DELAY_STEP = 6e-3, 1e-5  # seconds; microphones up to two metres apart
_VOTING_SECONDS = 0.032  # a window short enough to catch onsets before their echoes
_APART = 0.04  # the least difference of two delays, as a share of them: a few degrees


def find_covariances(transform: STFT, count: int) -> Covariances:
    """With a trace of one, from the first channel's side to the second's."""
    found = np.asarray(room_clusters(transform, count).covariances, complex)
    places = find_places(found, transform.frequencies)
    return found[np.argsort(places["level"][:, 0] / 50 - places["delay"][:, 0])]


def room_clusters(transform: STFT, count: int, seen: Seen | None = None) -> Clusters:
    """Begun from delays, or from levels if that fits clearly better. Only the bins that are `seen` count."""
    check_diverse(transform.values, count)
    mixture, frequencies = (
        (transform.values / transform.values.std()).astype(np.complex64),
        transform.frequencies,
    )
    pair = loudest_pair(mixture)
    shown = pair if seen is None else pair * seen
    delays = find_delays(istft(replace(transform, values=shown)), count)
    turns = 2 * np.pi * np.outer(delays, frequencies).astype(np.float32)
    level = np.arctan2(abs(pair[1]), abs(pair[0]))
    histogram, edges = np.histogram(level, 90, (0, np.pi / 2), weights=np.linalg.norm(shown, axis=0))
    angles = edges[peaks(np.sqrt(gaussian_filter1d(histogram, 1)), count)].astype(np.float32)
    guesses = [
        5 * np.cos(np.angle(pair[0] * pair[1].conj()) - turns[..., None]),
        -30 * (level - angles[:, None, None]) ** 2,
    ]
    return cluster(mixture, frequencies, guesses, seen)


def loudest_pair(values: Inexact[np.ndarray, "channels *each"]) -> Inexact[np.ndarray, "2 *each"]:
    return values[np.sort(np.argsort(np.linalg.norm(values.reshape(len(values), -1), axis=1))[-2:])]


def find_delays(pair: Clip, count: int) -> Float[np.ndarray, "count"]:
    """The delays in seconds that best share out the frames, if each frame goes with the one that suits it most.

    Peaks of a sum over frames would merge for close microphones, and echoes of a loud source would hide a quiet one.
    """
    return np.sort(_delays()[_shared_out(_votes(pair), count)])


def delay_gains(pair: Clip, most: int) -> Float[np.ndarray, "most"]:
    """The share of all the votes won that each further delay adds."""
    votes = _votes(pair)
    won = np.array([votes[_shared_out(votes, count)].max(axis=0).sum() for count in range(1, most + 1)])
    return np.diff(won, prepend=0) / (won + 1e-30)


def _votes(clip: Clip) -> Float[np.ndarray, "delays frames"]:
    hop = max(2, round(_VOTING_SECONDS * clip.rate / 2))
    transform = stft(clip, 2 * hop, hop, "sine")
    pair, frequencies = (
        (transform.values / transform.values.std()).astype(np.complex64),
        transform.frequencies,
    )
    power, phase = np.sum(abs(pair) ** 2, axis=0) + 1e-30, _unit(pair[0] * pair[1].conj())
    rising = power / (power + np.roll(power, 1, axis=1))
    weight = rising * power / (power + np.median(power, axis=1, keepdims=True))
    weight *= np.minimum(frequencies / 1500, 1)[:, None]
    # Multiples of the phase sharpen each bin's vote.
    votes = sum(0.7**k * _agreement(weight * phase**k, frequencies, k) for k in (1, 2, 3))
    return np.maximum(votes / (np.linalg.norm(weight, axis=0) + 1e-20), 0) ** 2


def _shared_out(votes: Float[np.ndarray, "delays frames"], count: int) -> list[int]:
    chosen: list[int] = []
    delays = _delays()
    for turn in range(3 * count):  # one at a time, and then each again, twice
        others = chosen[1:] if turn >= count else chosen
        totals = np.maximum(votes, votes[others].max(axis=0, initial=0)).sum(axis=1)
        for taken in delays[others]:  # or one loud source, whose frames differ a little, would count as two
            totals[abs(delays - taken) < 1.5 * _DELAY_STEP + _APART * abs(taken)] = -1
        chosen = [*others, int(totals.argmax())]
    return chosen


def find_places(covariances: Covariances, frequencies: Frequencies) -> dict[str, np.ndarray]:
    """The sites of `rooms.PLACES`, roughly."""
    power = np.einsum("jfii->fji", covariances).real
    coherence = covariances[..., 0, 1:].swapaxes(0, 1) / np.sqrt(power[..., :1] * power[..., 1:])
    delay = _delays()[_agreement(coherence, frequencies).argmax(axis=0)]
    return {
        "delay": 1000 * delay,
        "level": 10
        * np.log10(np.median((power[..., 1:] / power[..., :1])[frequencies <= HIGHEST_HZ], axis=0)),
        "diffuse": np.full(len(delay), PLACES["diffuse"][0]),
        "log_spacing": np.full(len(delay), np.log(0.01 + SOUND_SPEED * abs(delay).max())),
    }


def _delays() -> Float[np.ndarray, "delays"]:
    most = round(_LONGEST_DELAY / _DELAY_STEP)
    return _DELAY_STEP * np.arange(-most, most + 1)


def _agreement(
    cross: Complex[np.ndarray, "frequency *each"], frequencies: Frequencies, multiple: int = 1
) -> Float[np.ndarray, "delays *each"]:
    """The cross-correlation at this multiple of each of `_delays`."""
    size = scipy.fft.next_fast_len(round(2 / (_DELAY_STEP * frequencies[1])), real=True)
    lags = np.round(-multiple * _delays() * frequencies[1] * size).astype(int) % size
    return np.moveaxis(
        scipy.fft.irfft(np.moveaxis(cross[frequencies <= HIGHEST_HZ], 0, -1), size)[..., lags], -1, 0
    )


def _unit(values: Complex[np.ndarray, "*shape"]) -> Complex[np.ndarray, "*shape"]:
    return values / (abs(values) + 1e-30)
