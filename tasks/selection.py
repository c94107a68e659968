"""Growing a mask from chosen bins through a map of deformations (section 5 of the paper)."""

import numpy as np
import scipy.sparse
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter
from scipy.sparse.csgraph import dijkstra

Plane = Float[np.ndarray, "frequency frames"]
# What each step costs, in units of the distance at which the mask has fallen to a half.
_A_BIN, _A_FRAME, _A_SHIFT, _A_VALLEY_DB, _A_JUMP_DB = 0.01, 0.05, 0.3, 0.001, 0.01


def grow(
    level: Plane,
    harmonics: Plane,
    shift: Plane,
    chosen: Int[np.ndarray, "2 points"],
    others: Int[np.ndarray, "2 rivals"],
) -> Plane:
    """A soft mask from each bin's distance to the chosen bins, along paths on which the deformation stays alike.

    Steps in time follow the shift, which is in bins. Bins nearer to `others` are left out.
    """
    index: np.ndarray = np.arange(level.size, dtype=np.int32).reshape(level.shape)  # as SciPy 1.14 needs
    bins, frames = np.mgrid[: level.shape[0], : level.shape[1]]
    before = np.clip(np.round(bins - shift).astype(int), 0, len(level) - 1)[:, 1:], frames[:, :-1]
    depth = _A_VALLEY_DB * np.maximum(-harmonics, 0)
    upward = _A_BIN + _A_SHIFT * abs(np.diff(shift, axis=0)) + depth[1:]
    onward = (
        _A_FRAME
        + _A_SHIFT * abs(shift[:, 1:] - shift[before])
        + depth[:, 1:]
        + _A_JUMP_DB * abs(level[:, 1:] - level[before])
    )
    ends = [np.append(index[:-1], index[before]), np.append(index[1:], index[:, 1:])]
    graph = scipy.sparse.csr_array(
        (np.nan_to_num(np.append(upward, onward), nan=10), ends), (level.size,) * 2
    )

    def distance(points: Int[np.ndarray, "2 points"]) -> Plane:
        found = dijkstra(graph, False, index[points[0], points[1]], limit=20, min_only=True)
        return np.minimum(found, 20).reshape(level.shape)

    own, rival = distance(chosen), np.minimum(distance(others), 3) if others.size else 1.0
    return gaussian_filter(1 / (1 + (own / np.maximum(rival, 1e-6)) ** 4), (1, 0))
