"""What is kept of a site whose draws would not fit in memory.

Such a site keeps its running moments, every draw of a few of its elements (for ArviZ), and a few whole
draws (from which the signal is inferred).
"""

from typing import Any

import numpy as np

from .averaging import Mixture, mixture
from .program import Program, Values
from .result import Options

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
    """What one of `chains` keeps of the `count` whole draws that it will be shown."""

    def __init__(self, names: list[str], count: int, chains: int) -> None:
        self.moments = {name: Mixture() for name in names}
        self.whole: dict[str, np.ndarray] = {}
        places = np.linspace(count - 1, 0, min(count, -(-WHOLE_DRAWS // chains))).round().astype(int)
        self._places, self._seen = sorted(places.tolist()), 0

    def add(self, values: Values) -> None:
        for name, running in self.moments.items():
            running.add(values[name], np.zeros(()))
        if self._seen in self._places:
            for name, value in values.items():
                if name not in self.whole:
                    kind = np.float32 if name in self.moments and value.dtype.kind == "f" else value.dtype
                    self.whole[name] = np.empty((len(self._places), *value.shape), kind)
                self.whole[name][self._places.index(self._seen)] = value
        self._seen += 1


def pooled(keepers: list[Keeper]) -> dict[str, Any]:
    """The `moments` and `basis` of a `Result`. The keepers are emptied."""
    moments = {}
    for name in keepers[0].moments:
        mean, variance = mixture((one.moments[name].mean, one.moments[name].variance) for one in keepers)
        moments[name] = np.stack([mean, np.sqrt(variance)])
    basis = {name: _stacked([one.whole.pop(name) for one in keepers]) for name in list(keepers[0].whole)}
    return {"moments": moments, "basis": basis}


def _stacked(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0][None] if len(parts) == 1 else np.stack(parts)  # one chain needs no copy
