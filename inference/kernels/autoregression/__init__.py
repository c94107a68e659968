"""The kernels of `AR`: exact Gibbs sampling, and expectation-maximisation."""

from .clicks import find_clicks
from .tails import Tails, shared_posterior
from .windows import Damaged, Fill, WindowFitter

__all__ = ["Damaged", "Fill", "Tails", "WindowFitter", "find_clicks", "shared_posterior"]
