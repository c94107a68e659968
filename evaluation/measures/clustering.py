"""Classic methods of separation that give each bin of a stereo spectrogram to one source.

N. Ito, S. Araki and T. Nakatani. "Complex Angular Central Gaussian Mixture Model for Directional Statistics in
Mask-Based Microphone Array Signal Processing". 2016. This is the cACGMM.

M. I. Mandel, R. J. Weiss and D. P. W. Ellis. "Model-Based Expectation-Maximization Source Separation and
Localization". 2010. This is MESSL.

H. Sawada, S. Araki and S. Makino. "Underdetermined Convolutive Blind Source Separation via Frequency Bin-Wise
Clustering and Permutation Alignment". 2011.

Ö. Yılmaz and S. Rickard. "Blind Separation of Speech Mixtures via Time-Frequency Masking". IEEE Transactions on
Signal Processing 52(7), 1830–1847, 2004. This is DUET.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.optimize import linear_sum_assignment
from scipy.signal import find_peaks
from scipy.special import i0e, softmax

from ...audio import STFT, Clip, istft, stft
from ...audio.errors import whole_number
from ...models.features.recording import mixture_clip

Masks = Float[np.ndarray, "sources frequency frames"]


def masked(transform: STFT, masks: Masks) -> list[Clip]:
    return [istft(replace(transform, values=transform.values * mask)) for mask in masks]


def duet(
    clip: Clip, sources: int, *, delay_ms: float = 1.0, top_hz: float = 1000.0, widest: float = 3.0
) -> list[Clip]:
    """Yilmaz and Rickard's DUET: peaks of a histogram of level and delay, and a binary mask for each.

    The histogram holds delays of up to `delay_ms`, and frequencies below `top_hz`, where they do not wrap far.
    For a ratio a of the channels' levels, it holds a − 1 / a up to `widest`. The defaults suit a head.
    """
    transform = stft(mixture_clip(clip), 4 * round(0.016 * clip.rate))
    (left, right), omega = transform.values[:2] + 1e-30, 2 * np.pi * transform.frequencies[:, None]
    ratio, low = right / left, (transform.frequencies > 60) & (transform.frequencies < top_hz)
    points = [(abs(ratio) - 1 / abs(ratio))[low].ravel(), (-np.angle(ratio[low]) / omega[low]).ravel()]
    counts, *edges = np.histogram2d(
        points[0],
        points[1],
        (round(35 * widest / 3), 50),
        [(-widest, widest), (-delay_ms / 1000, delay_ms / 1000)],
        weights=np.sqrt(abs(left * right))[low].ravel(),
    )
    counts = gaussian_filter(counts, 0.8)
    peaks = np.argsort(counts * (counts == maximum_filter(counts, 3)), axis=None)[
        -whole_number("sources", sources) :
    ]
    lean, delay = (
        (edge[at] + edge[at + 1]) / 2
        for edge, at in zip(edges, np.unravel_index(peaks, counts.shape), strict=True)
    )
    gain = ((lean + np.sqrt(lean**2 + 4)) / 2)[:, None, None]
    owner = np.argmin(
        abs(gain * np.exp(-1j * omega * delay[:, None, None]) * left - right) ** 2 / (1 + gain**2), axis=0
    )
    return masked(transform, owner == np.arange(sources)[:, None, None])


def cacgmm(
    clip: Clip, sources: int, *, window_ms: float = 128, rounds: int = 30, seed: int = 0
) -> list[Clip]:
    """Ito, Araki and Nakatani's mixture of complex angular central Gaussians, fitted at each frequency by EM.

    The frequencies' labels are then aligned by Sawada, Araki and Makino's method: masks of one source rise and fall
    together. A fit with weights that all frequencies share in each frame mends what that leaves, and a last one
    frees the frequencies again.
    """
    transform = stft(mixture_clip(clip), 4 * max(1, round(window_ms * clip.rate / 4000)))
    directions = transform.values / (np.linalg.norm(transform.values, axis=0) + 1e-30)
    size = whole_number("sources", sources)
    masks = np.moveaxis(np.random.default_rng(seed).dirichlet(np.ones(size), directions.shape[1:]), -1, 0)
    for shared_along in (2, 1, 2):
        masks = _aligned(_angular_mixture(directions, masks, rounds, shared_along))
    return masked(transform, masks)


def _angular_mixture(
    directions: Complex[np.ndarray, "channels frequency frames"], masks: Masks, rounds: int, shared_along: int
) -> Masks:
    channels, spreads = len(directions), np.ones(masks.shape)
    products = np.einsum("ift,jft->ftij", directions, directions.conj()).reshape(*masks.shape[1:], -1)
    for _ in range(rounds):
        weights = (masks / spreads / (masks.sum(axis=2, keepdims=True) + 1e-10)).swapaxes(0, 1)
        shapes = channels * (weights @ products).reshape(*weights.shape[:2], channels, channels)
        shapes += 1e-7 * np.eye(channels)
        inverse = np.linalg.inv(shapes).reshape(*weights.shape[:2], -1)
        spreads = (inverse.conj() @ products.mT).real.swapaxes(0, 1) + 1e-10
        prior = np.log(masks.mean(axis=shared_along, keepdims=True) + 1e-10)
        masks = softmax(
            prior - np.linalg.slogdet(shapes)[1].T[..., None] - channels * np.log(spreads), axis=0
        )
    return masks


def _aligned(masks: Masks) -> Masks:
    """First to the mean over all frequencies, and then to each one's neighbours and harmonics."""
    count, masks = masks.shape[1], masks.copy()
    courses = masks - masks.mean(axis=2, keepdims=True)
    courses /= np.linalg.norm(courses, axis=2, keepdims=True) + 1e-10

    def match(at: int, target: Float[np.ndarray, "sources frames"]) -> None:
        order = linear_sum_assignment(target @ courses[:, at].T, maximize=True)[1]
        masks[:, at], courses[:, at] = masks[order, at], courses[order, at]

    for _ in range(10):
        centres = courses.mean(axis=1)
        for at in range(count):
            match(at, centres)
    for at in [*range(count)] * 3:
        near = np.concatenate([at + np.arange(-3, 4), np.add.outer([at // 2, 2 * at], [-1, 0, 1]).ravel()])
        match(at, courses[:, near[(near >= 0) & (near < count) & (near != at)]].sum(axis=1))
    return masks


def messl(clip: Clip, sources: int, *, rounds: int = 16, binary: bool = False) -> list[Clip]:
    """After Mandel, Weiss and Ellis's MESSL, with a garbage source: EM on the differences between two ears.

    A source has a few delays round a peak of the cross-correlation, and at each frequency an offset of phase and a
    difference of level. The phase is von Mises here, and the level's prior is a rough rule for a head.
    Its masks are probabilities, unless they are to be `binary`.
    """
    transform = stft(mixture_clip(clip), 4 * round(0.016 * clip.rate))
    (left, right), hz = transform.values[:2] + 1e-30, transform.frequencies[:, None]
    level, turn = 20 * np.log10(abs(left / right)), np.exp(1j * np.angle(left / right))
    grid = np.linspace(-1e-3, 1e-3, 65)
    correlation = (turn.sum(axis=1) @ np.exp(-2j * np.pi * hz * grid)).real
    peaks = np.append(find_peaks(correlation)[0], correlation.argmax())
    peaks = np.resize(sorted(set(peaks), key=lambda at: -correlation[at]), whole_number("sources", sources))
    # Axes are source, delay, frequency and frame.
    steps, centres = np.arange(-3, 4)[:, None, None], grid[peaks, None, None, None]
    residual = (turn * np.exp(-2j * np.pi * hz * (centres + steps * (grid[1] - grid[0])))).astype(
        np.complex64
    )
    shares: Any = np.exp(-(steps**2) / 8) / 5 / (sources + 1)
    expected = 18 * centres / 7e-4 * np.sqrt(hz / 8000)
    mean, variance, pull, garbage = expected, 100 + 0 * expected, 1 + 0j * expected, 1 / (sources + 1)
    for index in range(rounds):
        sure = np.log(shares / i0e(abs(pull)) / np.sqrt(variance)) - abs(pull)
        logs = (residual * pull.conj().astype(np.complex64)).real + sure - (level - mean) ** 2 / variance / 2
        own, stray = np.exp(logs), garbage / 9 * np.exp(-((level / 9) ** 2) / 2) + 1e-100
        total = own.sum(axis=(0, 1)) + stray
        own, garbage = own / total, np.mean(stray / total)
        shares, masks = own.mean(axis=(2, 3), keepdims=True) + 1e-10, own.sum(axis=1, keepdims=True)
        # Frequencies are tied at first, so that none can swap its sources.
        tied = (1, 2, 3) if index < rounds // 2 else (1, 3)
        counts = masks.sum(axis=tied, keepdims=True) + 4
        mean = expected + np.sum(masks * (level - expected), axis=tied, keepdims=True) / counts
        variance = (np.sum(masks * (level - mean) ** 2, axis=tied, keepdims=True) + 4 * 9) / counts
        resultant = np.sum(own * residual, axis=tied, keepdims=True) / counts
        pull = resultant * (2 - abs(resultant) ** 2) / (1 - abs(resultant) ** 2)
    return masked(transform, masks[:, 0] > 0.5 if binary else masks[:, 0])
