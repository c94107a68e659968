"""What is kept of a site whose draws would not fit in memory.

Such a site keeps its running moments, every draw of a few of its elements (for ArviZ), and a few whole
draws (from which the signal is inferred).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from .averaging import Mixture
from .program import Program, Values
from .result import Options, Result

SUBSET = "_subset"
WHOLE_DRAWS = 24
_MOST_BYTES = 64 * 2**20
_ELEMENTS = 100


def bulky(program: Program, draws: int, options: Options) -> list[str]:
    """The sites to treat in this way. A model must name them, in `Model.bulky`."""
    named = [name for name in getattr(program.model, "bulky", ()) if name in program.sites]
    size = sum(8 * draws * np.prod(program.sites[name].shape) for name in named)
    return named if size > _MOST_BYTES and not options.keep_draws else []


def subset(value: Any) -> Any:
    """Elements spread over the array by the golden ratio, which favours no row or column."""
    places = np.unique((np.arange(_ELEMENTS) * (5**0.5 - 1) / 2 % 1 * value.size).astype(int))
    return value[np.unravel_index(places, value.shape)]


class Keeper:
    """What one of `chains` keeps of the `count` draws that it will be shown, a few at a time."""

    def __init__(self, names: list[str], count: int, chains: int) -> None:
        self._moments = {name: Mixture() for name in names}
        self._whole: list[dict[str, np.ndarray]] = []
        self._places = np.linspace(count - 1, 0, min(count, -(-WHOLE_DRAWS // chains))).round().astype(int)
        self._seen = 0

    def reduced(self, rows: Values) -> Values:
        """The draws, with subsets in place of the bulky sites."""
        for row in range(len(rows[next(iter(self._moments))])):
            for name, running in self._moments.items():
                running.add(rows[name][row], np.zeros(()))
            if self._seen in self._places:
                self._whole.append({name: self._copied(name, one[row]) for name, one in rows.items()})
            self._seen += 1
        subsets = {name + SUBSET: np.stack([subset(one) for one in rows[name]]) for name in self._moments}
        return {name: one for name, one in rows.items() if name not in self._moments} | subsets

    def _copied(self, name: str, value: np.ndarray) -> np.ndarray:
        return np.array(value, np.float32 if name in self._moments and value.dtype.kind == "f" else None)

    def kept(self) -> tuple[Values, Values]:
        """The `moments` and `basis` of a `Result` of one chain. The keeper is emptied."""
        moments = {name: np.stack([one.mean, np.sqrt(one.variance)]) for name, one in self._moments.items()}
        names = list(self._whole[0])
        return moments, {name: np.stack([draw.pop(name) for draw in self._whole])[None] for name in names}


def joined(results: Sequence[Result], axis: int) -> Result:
    """Results side by side as more chains (axis 0), or one after another as more draws (axis 1).

    What is not laid out by chain and draw comes from the last.
    """

    def concatenated(field: str) -> dict[str, np.ndarray]:
        parts = [getattr(one, field) or {} for one in results]
        return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}

    if len(results) == 1:
        return results[0]
    weights = np.array([next(iter(one.values.values())).shape[axis] for one in results])
    moments = {name: _pooled([one.moments[name] for one in results], weights) for name in results[0].moments}
    return replace(
        results[-1],
        values=concatenated("values"),
        stats=concatenated("stats"),
        identified=concatenated("identified"),
        basis=concatenated("basis") or None,
        moments=moments,
        warnings=tuple(dict.fromkeys(text for one in results for text in one.warnings)),
    )


def _pooled(parts: list[Float[np.ndarray, "2 *shape"]], weights: np.ndarray) -> Float[np.ndarray, "2 *shape"]:
    pairs = list(zip(weights / weights.sum(), parts, strict=True))
    mean = sum(share * part[0] for share, part in pairs)
    with np.errstate(invalid="ignore"):  # a vague belief has no finite mean
        variance = sum(share * (part[1] ** 2 + (part[0] - mean) ** 2) for share, part in pairs)
    return np.stack([mean, np.where(np.isfinite(mean), np.sqrt(variance), np.inf)])
