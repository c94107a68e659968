"""Comparing fits, measuring restorations, plots and reports."""

from . import baselines
from .comparison import compare
from .metrics import coverage, log_spectrogram_snr, pesq, snr, stoi
from .plots import plot_comparison, plot_dictionary, plot_filter_bank, plot_spectrogram, plot_waveform
from .reporting import report
from .scores import hide_blocks

__all__ = [
    "baselines",
    "compare",
    "coverage",
    "hide_blocks",
    "log_spectrogram_snr",
    "pesq",
    "plot_comparison",
    "plot_dictionary",
    "plot_filter_bank",
    "plot_spectrogram",
    "plot_waveform",
    "report",
    "snr",
    "stoi",
]
