"""The kernels of `AR`: exact Gibbs sampling, and expectation-maximisation."""

from . import tails
from .clicks import find_clicks
from .windows import Damaged, Fill, WindowFitter

__all__ = ["Damaged", "Fill", "WindowFitter", "find_clicks", "tails"]
