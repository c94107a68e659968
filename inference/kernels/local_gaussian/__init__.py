"""`LocalGaussian`: EM, variational Bayes and Gibbs sampling."""

from .clustering import HIGHEST_HZ
from .directions import count_places, direction_score
from .fits import jackknife_sd
from .room_start import loudest_pair

__all__ = ["HIGHEST_HZ", "count_places", "direction_score", "jackknife_sd", "loudest_pair"]
