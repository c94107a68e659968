"""Comparing fits, measuring restorations, plots and reports."""

from . import baselines
from .comparison import compare
from .joint import joint_test
from .layer_plots import explore, plot_layer
from .metrics import calibration_error, coverage, log_spectrogram_snr, pesq, snr, stoi
from .plots import (
    plot_comparison,
    plot_dictionary,
    plot_filter_bank,
    plot_reliability,
    plot_spectrogram,
    plot_waveform,
)
from .reporting import report
from .scores import hide_blocks
from .separation_metrics import mfcc_error, sdr, sir
from .source_plots import plot_bands, plot_directions, plot_masks

__all__ = [
    "baselines",
    "calibration_error",
    "compare",
    "coverage",
    "explore",
    "hide_blocks",
    "joint_test",
    "log_spectrogram_snr",
    "mfcc_error",
    "pesq",
    "plot_bands",
    "plot_comparison",
    "plot_dictionary",
    "plot_directions",
    "plot_filter_bank",
    "plot_layer",
    "plot_masks",
    "plot_reliability",
    "plot_spectrogram",
    "plot_waveform",
    "report",
    "sdr",
    "sir",
    "snr",
    "stoi",
]
