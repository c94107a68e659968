"""Comparing fits, measuring restorations, plots and reports."""

from . import baselines
from .calibration import Calibration, calibrate
from .comparison import compare
from .diagnostic_plots import plot_check, plot_graph, plot_ranks, plot_trace
from .diagnostics import Diagnosis, diagnose
from .joint import joint_test
from .layer_plots import explore, plot_layer
from .methods import compare_methods
from .metrics import calibration_error, coverage, log_spectrogram_snr, pesq, snr, stoi
from .plots import (
    plot_comparison,
    plot_dictionary,
    plot_filter_bank,
    plot_reliability,
    plot_spectrogram,
    plot_waveform,
)
from .predictive import PredictiveCheck, predictive_check
from .reporting import report
from .scores import hide_blocks
from .separation_metrics import mfcc_error, sdr, sir
from .source_plots import plot_bands, plot_directions, plot_masks

__all__ = [
    "Calibration",
    "Diagnosis",
    "PredictiveCheck",
    "baselines",
    "calibrate",
    "calibration_error",
    "compare",
    "compare_methods",
    "coverage",
    "diagnose",
    "explore",
    "hide_blocks",
    "joint_test",
    "log_spectrogram_snr",
    "mfcc_error",
    "pesq",
    "plot_bands",
    "plot_check",
    "plot_comparison",
    "plot_dictionary",
    "plot_directions",
    "plot_filter_bank",
    "plot_graph",
    "plot_layer",
    "plot_masks",
    "plot_ranks",
    "plot_reliability",
    "plot_spectrogram",
    "plot_trace",
    "plot_waveform",
    "predictive_check",
    "report",
    "sdr",
    "sir",
    "snr",
    "stoi",
]
