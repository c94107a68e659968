"""Sums of sub-bands: the Kalman smoother, the Wiener filter and the start of `GTF`."""

from .local import short_chain_signals, suits_short_chains

__all__ = ["short_chain_signals", "suits_short_chains"]
