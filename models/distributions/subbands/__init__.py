"""Sums of sub-bands, with their Kalman and FFT likelihoods."""
