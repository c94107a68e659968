"""Comparing fits, measuring restorations, plots and reports."""

from .comparison import compare
from .metrics import coverage, snr
from .plots import plot_comparison, plot_filter_bank, plot_spectrogram, plot_waveform
from .reporting import report
from .scores import hide_blocks

__all__ = [
    "compare",
    "coverage",
    "hide_blocks",
    "plot_comparison",
    "plot_filter_bank",
    "plot_spectrogram",
    "plot_waveform",
    "report",
    "snr",
]
