"""Sums of sub-bands: the Kalman smoother, the Wiener filter and the start of `GTF`."""
