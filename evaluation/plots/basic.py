"""Plots in one style, with axes in Hz, seconds and dB. Each draws on `ax` if given, and returns its axes."""

import base64
import io
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ...audio import Clip, InputError, stft
from ...audio.clip import runs
from ...audio.output import PathLike, whole_file
from ...inference import Posterior, Signal, View
from ...inference.core import averaging
from ...inference.core.program import LARGE
from ...models import Dictionary, SubbandSum
from ...models.distributions.subbands.cascade import ar1_terms
from ...models.distributions.subbands.whittle import Rational
from ...models.features.periodogram import pooled_periodogram

BLUE, ORANGE, GREY = "#1f6fb2", "#e07b00", "#9a9a9a"
_RANGE_DB = 70


def plot_waveform(
    signal: Signal,
    start: float = 0.0,
    end: float | None = None,
    *,
    observed: Clip | None = None,
    clean: Clip | None = None,
    probability: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """The posterior mean and credible band from `start` to `end` seconds; the first channel of several."""
    ax = axes(ax)
    part = slice(max(0, round(start * signal.rate)), None if end is None else round(end * signal.rate))
    times = (np.arange(signal.mean.shape[-1]) / signal.rate)[part]
    if len(times) < 2:
        raise InputError(
            f"Nothing lies between {start:g} s and {end} s. Give times in seconds within the clip."
        )

    def first(samples: np.ndarray) -> np.ndarray:
        return np.atleast_2d(samples)[0, part]

    if observed is not None:
        for gap in runs(~observed.mask[part]):
            ax.axvspan(times[gap[0]], times[gap[1] - 1], color=ORANGE, alpha=0.12, lw=0)
        seen = np.where(observed.mask[part], first(observed.samples), np.nan)
        ax.plot(times, seen, ".", color=GREY, ms=2, label="observed")
    low, high = map(first, signal.interval(probability))
    ax.fill_between(times, low, high, color=BLUE, alpha=0.25, lw=0, label=f"{probability:.0%} interval")
    ax.plot(times, first(signal.mean), color=BLUE, lw=1.2, label="posterior mean")
    if clean is not None:
        ax.plot(times, first(clean.samples), color="black", lw=0.7, label="clean")
    ax.set(xlabel="Time (s)", ylabel="Amplitude", xlim=(times[0], times[-1]))
    ax.margins(y=0.2)
    ax.legend(loc="upper right", ncols=4, frameon=False, fontsize="small", columnspacing=1)
    return ax


def plot_spectrogram(
    source: Clip | Signal | View,
    *,
    uncertainty: bool = False,
    top_db: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The spectrogram of a clip or of a signal's mean, or `posterior.subbands(hop).spectrogram`.

    Args:
        uncertainty: For a probabilistic spectrogram, show the width in dB of its 90% interval.
        top_db: The top of the colour scale, to share one between plots.
    """
    ax = axes(ax)
    if isinstance(source, View):
        if not source.positive:
            raise InputError("This view holds signed values. Plot posterior.subbands(hop).spectrogram.")
        power, times, rows = source.mean, source.times, np.arange(len(source.frequencies))
        ticks = rows[:: -(-len(rows) // 8)]
        ax.set_yticks(ticks, [f"{hz:.0f}" for hz in source.frequencies[ticks]])
    elif uncertainty:
        raise InputError("Only a probabilistic spectrogram has an uncertainty. Use posterior.subbands(hop).")
    else:
        power, times, rows = spectrogram(source.clip if isinstance(source, Signal) else source)
    level = _decibels(power)
    top = level.max() if top_db is None else top_db
    style: dict[str, Any] = {"cmap": "magma", "vmin": top - _RANGE_DB, "vmax": top}
    if isinstance(source, View):
        style["vmin"] = max(style["vmin"], np.quantile(level, 0.01))
        if uncertainty:
            level, style = np.diff(_decibels(source.interval()), axis=0)[0], {"cmap": "viridis", "vmin": 0}
    half = (rows[-1] - rows[0]) / (2 * len(rows) - 2) if len(rows) > 1 else 0.5
    extent = (times[0], times[-1], rows[0] - half, rows[-1] + half)
    image = ax.imshow(level, origin="lower", aspect="auto", interpolation="none", extent=extent, **style)
    ax.figure.colorbar(image, ax=ax, pad=0.01, label="90% interval (dB)" if uncertainty else "Power (dB)")
    ax.set(xlabel="Time (s)", ylabel="Band centre (Hz)" if isinstance(source, View) else "Frequency (Hz)")
    return ax


def plot_filter_bank(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Each band's spectrum and their sum with the noise, over the recording's periodogram."""
    if not has_filter_bank(posterior):
        raise InputError(f"{posterior.label} has no filter bank: it must observe a clip as one SubbandSum.")
    ax, clip = axes(ax), posterior.data
    data = pooled_periodogram(clip, clip.samples[clip.mask].mean())
    omega, hz = data.omega[1:], data.omega[1:] * clip.rate / (2 * np.pi)

    def spectra(observed: SubbandSum, _: Any) -> tuple[Any, Any]:
        gain = 1.0 if observed.amplitude is None else (abs(observed.amplitude) ** 2).mean(axis=1)
        terms = Rational.of(
            *ar1_terms(observed.omega, observed.psi, observed.variance * gain, observed.cascade)
        )
        return terms.spectra(omega).reshape(-1, len(observed.omega), len(omega)).sum(
            axis=0
        ), observed.noise_variance.mean()

    draws = averaging.spread(posterior.chains, 16 if posterior.program.size > LARGE else 100)
    bands, noise = map(
        np.array, zip(*averaging.for_each(posterior.program.verified(), spectra, draws), strict=True)
    )
    total = _decibels(bands.sum(axis=1) + noise[:, None])
    ax.plot(hz, _decibels(data.power[1:]), color=GREY, lw=0.5, label="recording")
    ax.plot(hz, np.median(_decibels(bands), axis=0).T, color=ORANGE, lw=0.6, alpha=0.7)
    ax.plot([], [], color=ORANGE, lw=0.6, label="bands")
    if len(total) > 1:
        ax.fill_between(hz, *np.quantile(total, [0.05, 0.95], axis=0), color=BLUE, alpha=0.3, lw=0, zorder=3)
    ax.plot(hz, np.median(total, axis=0), color=BLUE, label="model" + ", 90% interval" * (len(total) > 1))
    limits = {
        "xlim": (max(hz[0], min(40, hz[-1] / 10)), hz[-1]),
        "ylim": (total.min() - 15, total.max() + 10),
    }
    ax.set(xlabel="Frequency (Hz)", ylabel="Power (dB)", **limits)
    hertz_axis(ax)
    ax.legend(loc="upper right", frameon=False, fontsize="small")
    return ax


def plot_dictionary(dictionary: Dictionary, *, ax: Axes | None = None) -> Axes:
    """Each atom's power against frequency, in dB below its own peak. Atoms are sorted by their centre."""
    ax, atoms = axes(ax), dictionary.atoms[:, atom_order(dictionary)]
    level = _decibels(atoms / atoms.max(axis=0))
    image = ax.imshow(level, origin="lower", aspect="auto", interpolation="none", cmap="magma", vmin=-40)
    ticks = np.arange(len(atoms))[:: max(1, len(atoms) // 8)]
    ax.set_yticks(ticks, [f"{hz:.0f}" for hz in dictionary.frequency_hz[ticks]])
    ax.set(xlabel="Atom", ylabel="Frequency (Hz)" if dictionary.bandwidth_hz is None else "Band centre (Hz)")
    ax.figure.colorbar(image, ax=ax, pad=0.01, label="Power (dB)")
    return ax


def atom_order(dictionary: Dictionary) -> np.ndarray:
    return np.argsort(dictionary.frequency_hz @ dictionary.atoms / dictionary.atoms.sum(axis=0))


def plot_reliability(
    probability: Any, right: Any, *, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """How often stated probabilities come true, in ten bins. Honest ones lie on the diagonal."""
    ax = axes(ax)
    table = pd.DataFrame({"stated": np.asarray(probability, float), "right": np.asarray(right, float)})
    groups = table.groupby(np.minimum(table.stated * 10, 9).astype(int))
    ax.plot([0, 1], [0, 1], color=GREY, lw=0.8)
    ax.plot(
        *groups.mean()[groups.size() >= min(10, groups.size().max())].T.to_numpy(), "o-", ms=4, label=label
    )
    ax.set(xlabel="Stated probability", ylabel="Share that is right")
    if label is not None:
        ax.legend(frameon=False, fontsize="small")
    return ax


def has_filter_bank(posterior: Posterior) -> bool:
    known = posterior.model is not None and isinstance(posterior.data, Clip)
    return known and issubclass(posterior.program.family, SubbandSum)


def spectrogram(
    clip: Clip,
) -> tuple[
    Float[np.ndarray, "frequency frames"], Float[np.ndarray, "frames"], Float[np.ndarray, "frequency"]
]:
    """Power in windows of about 32 ms, with its times and frequencies."""
    transform = stft(clip.mono(), size=max(16, 2 ** round(np.log2(0.032 * clip.rate))))
    return np.abs(transform.values) ** 2, transform.times, transform.frequencies


def axes(ax: Axes | None) -> Axes:
    """The given axes or new ones, in the library's style."""
    if ax is None:
        import matplotlib.pyplot as plt  # picks a backend, which reports must not

        ax = plt.subplots(figsize=(9, 3), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def hertz_axis(ax: Axes) -> None:
    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.xaxis.set(
        major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter()
    )


def save_figure(path: PathLike, figure: Figure) -> None:
    with whole_file(path) as temporary:
        figure.savefig(temporary, format="png", dpi=80)


def data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(np.maximum(power, 1e-300))
