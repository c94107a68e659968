"""Finding and mending gaps, clicks and clipping, by autoregressions on short windows."""
