"""The NMF family: multiplicative updates, Gibbs sampling, starts and training."""

from .piecewise import hidden_frame_scores, wiener_posterior
from .stochastic_em import Segment, can_train, train_prior
from .wiener import Wiener

__all__ = ["Segment", "Wiener", "can_train", "hidden_frame_scores", "train_prior", "wiener_posterior"]
