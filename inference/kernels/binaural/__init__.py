"""`BinauralMixture`: the search over directions, EM and Gibbs sampling."""

from .talkers import count_scores, places, with_neighbours

__all__ = ["count_scores", "places", "with_neighbours"]
