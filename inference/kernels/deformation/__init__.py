"""`Deformation`: belief propagation, and the filling of holes."""
