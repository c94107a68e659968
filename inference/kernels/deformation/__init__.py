"""`Deformation`: belief propagation, and the filling of holes."""

from .holes import fill_holes

__all__ = ["fill_holes"]
