"""The NMF family: multiplicative updates, Gibbs sampling, starts and training."""

from .piecewise import wiener_posterior
from .stochastic_em import Segment, can_train, train_prior
from .wiener import Wiener

__all__ = ["Segment", "Wiener", "can_train", "train_prior", "wiener_posterior"]
