"""Choosing the few candidates that best explain many points."""

import numpy as np
from jaxtyping import Float, Int


def cover(
    scores: Float[np.ndarray, "candidates points"], count: int, floor: float
) -> Int[np.ndarray, "count"]:
    """Each point takes the best score among the chosen, or `floor`. Add greedily, then swap while that helps."""

    def best_beside(others: list[int]) -> int:
        taken = scores[others].max(axis=0, initial=floor)
        totals = np.concatenate(
            [np.maximum(part, taken).sum(axis=1) for part in np.split(scores, range(32, len(scores), 32))]
        )
        totals[others] = -np.inf
        return int(np.argmax(totals))

    chosen: list[int] = []
    for _ in range(count):
        chosen.append(best_beside(chosen))
    for _ in range(3):
        before = list(chosen)
        for index in range(count):
            chosen[index] = best_beside(chosen[:index] + chosen[index + 1 :])
        if chosen == before:
            break
    return np.array(chosen)
