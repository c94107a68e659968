"""Comparing fits, measuring restorations, plots and reports."""

from .checks.calibration import Calibration, calibrate
from .checks.diagnostics import Diagnosis, diagnose
from .checks.joint import joint_test
from .checks.predictive import PredictiveCheck, predictive_check
from .checks.sensitivity import prior_sensitivity
from .comparison.cross_validation import cross_validate
from .comparison.evidence import Evidence, evidence
from .comparison.methods import compare_methods
from .comparison.ranking import compare, scores
from .comparison.scores import hide_blocks
from .comparison.stacking import stack_chains
from .measures import baselines
from .measures.metrics import calibration_error, coverage, log_spectrogram_snr, pesq, si_sdr, snr, stoi
from .measures.separation_metrics import mfcc_error, sdr, sir
from .plots import explore
from .plots.basic import (
    plot_dictionary,
    plot_filter_bank,
    plot_reliability,
    plot_spectrogram,
    plot_waveform,
)
from .plots.checks import plot_check, plot_graph, plot_ranks, plot_trace
from .plots.comparisons import plot_comparison, plot_difference
from .plots.layers import plot_layer
from .plots.sources import plot_bands, plot_directions, plot_masks
from .reporting import report

__all__ = [
    "Calibration",
    "Diagnosis",
    "Evidence",
    "PredictiveCheck",
    "baselines",
    "calibrate",
    "calibration_error",
    "compare",
    "compare_methods",
    "coverage",
    "cross_validate",
    "diagnose",
    "evidence",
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
    "plot_difference",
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
    "prior_sensitivity",
    "report",
    "scores",
    "sdr",
    "si_sdr",
    "sir",
    "snr",
    "stack_chains",
    "stoi",
]
