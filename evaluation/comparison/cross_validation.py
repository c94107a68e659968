"""From models and recordings to a table: hide blocks, fit, score and pool."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ...audio import Clip, InputError, limits
from ...audio.autoregression import interpolate
from ...audio.errors import seed_number, whole_number
from ...inference import Posterior, fit
from ...inference.core.program import label_of
from ...inference.progress import hidden
from ...tasks import Workers
from .entries import Trial, scored
from .ranking import MAX_DRAWS, ranked, scores
from .scores import hidden_blocks, hide_blocks

Program = Callable[..., Any]


@dataclass(frozen=True)
class Contest:
    """For each name, a grid of models, and their method. `settings` go to `fit`, and `blocks` to `hide_blocks`."""

    grids: Mapping[Any, Sequence[Program]]
    methods: Mapping[Any, Any]
    settings: Mapping[str, Any] = field(default_factory=dict)
    blocks: Mapping[str, Any] = field(default_factory=dict)

    def fits(self, clip: Clip, seed: int, say: Callable[[str], Any] = lambda _: None) -> dict[Any, Posterior]:
        """Of a clip whose test blocks, if any, are hidden already."""

        def fitted(name: Any, model: Program, data: Clip) -> Posterior:
            method, purpose = self.methods.get(name), ", to choose among settings" * (data is not clip)
            say(f"Fitting {label_of(model)}" + f" by {method}" * bool(method) + purpose)
            return fit(model, data, method, seed=seed, **self.settings)

        def best(name: Any, grid: Sequence[Program]) -> Program:
            if len(grid) == 1:
                return grid[0]
            inner = self._for_validation(clip, seed)
            totals = [hidden_blocks(fitted(name, one, inner), MAX_DRAWS).values.sum() for one in grid]
            return grid[int(np.argmax(np.nan_to_num(totals, nan=-np.inf)))]

        return {name: fitted(name, best(name, grid), clip) for name, grid in self.grids.items()}

    def trial(self, fits: Mapping[Any, Posterior], score: str = "blocks") -> Trial:
        found = scored(fits, score, MAX_DRAWS)
        for name in (name for name, grid in self.grids.items() if len(grid) > 1):
            found.entries[name] = found.entries[name]._replace(chosen=fits[name].label)
        return found

    def _for_validation(self, clip: Clip, seed: int) -> Clip:
        """With other blocks hidden. The test blocks' samples are gone, and a rough fill stands in for them."""
        seen = Clip(clip.samples, clip.rate, clip.mask)
        others = hide_blocks(seen, seed=seed + 1, **self.blocks).hidden
        return replace(
            clip.revealed(), samples=interpolate(seen.samples, seen.mask, seen.rate), hidden=others
        )

    def __call__(self, job: tuple[Clip, int]) -> Trial:
        """Each fit keeps its own warnings, and the table tells of them."""
        with warnings.catch_warnings(action="ignore", category=UserWarning), hidden():
            return self.trial(self.fits(*job))


def seeds(seed: int, repeats: int) -> list[int]:
    """Of each repeat. Another seed shares none of them."""
    limits.at_most("repeats", whole_number("repeats", repeats), limits.REPEATS)
    first = seed_number(seed) * repeats
    return [(first + index) % 2**32 for index in range(repeats)]


def cross_validate(
    models: Mapping[Any, Program | Sequence[Program]],
    clips: Clip | Iterable[Clip] | Mapping[Any, Iterable[Clip]],
    *,
    repeats: int = 1,
    seed: int = 0,
    method: str | Mapping[Any, str] | None = None,
    length: int | None = None,
    fraction: float = 0.05,
    workers: Workers | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Hide blocks in every clip, fit every model to the rest, and pool the scores of the blocks.

    Args:
        models: Programs by name. A list is a grid: for each clip and repeat, its best member on other hidden blocks
            is the one that is tested. The column `chosen` says which that was.
        clips: The recordings; or lists of them by name, such as speech and music, which are then ranked apart.
        repeats: How many sets of blocks are hidden in each clip.
        seed: Repeat `r` hides and fits with the seed `seed * repeats + r`.
        method: For every model, or for some by name. The others take their default.
        length, fraction: Of the blocks, as for `hide_blocks`.
        workers: Where the fits run. A program of your own must then be one that can be pickled.
        settings: Passed on to `fit`.

    Returns:
        The table of `compare`, from which `scores` reads each block's score. With named lists of clips, its
        index and theirs begin with a level `group`.

    >>> from audiobayes.audio import example
    >>> from audiobayes.models import AR
    >>> clips = [example(name).cut(0.5, 1) for name in ("speech", "speech_male", "audiobook")]
    >>> cross_validate({"short": AR(1), "long": AR(16)}, clips, method="em").index.tolist()
    ['long', 'short']
    """
    if not isinstance(models, Mapping) or not models:
        raise InputError('Give the models by name, as in cross_validate({"a": GTF(), "b": AR()}, clips).')
    grids = {name: list(own) if isinstance(own, Sequence) else [own] for name, own in models.items()}
    methods = method if isinstance(method, Mapping) else dict.fromkeys(models, method)
    if unknown := [name for name in methods if name not in grids] + [
        name for name in grids if not grids[name]
    ]:
        raise InputError(f"There is no model under the name {unknown[0]!r}.")
    contest = Contest(grids, methods, settings, {"length": length, "fraction": fraction})
    groups = {
        name: _clips(own) for name, own in (clips if isinstance(clips, Mapping) else {None: clips}).items()
    }
    jobs = [
        (name, (hide_blocks(clip, length, fraction, one), one))
        for name, own in groups.items()
        for clip in own
        for one in seeds(seed, repeats)
    ]
    if not jobs:
        raise InputError("There are no clips. Give at least one.")
    trials = list(
        (workers or Workers()).map(contest, [job for _, job in jobs], "clips and repeats", progress)
    )
    tables = {
        group: ranked([trial for (name, _), trial in zip(jobs, trials, strict=True) if name == group])
        for group in groups
    }
    if not isinstance(clips, Mapping):
        return tables[None]
    table = pd.concat(tables, names=["group"])
    blocks = pd.concat({name: scores(one) for name, one in tables.items()}, names=["group"])
    table.attrs = {"score": "blocks", "points": len(blocks), "scores": blocks.to_dict("tight")}
    return table


def _clips(given: Any) -> list[Clip]:
    clips = list(given) if isinstance(given, Iterable) and not isinstance(given, str | Clip) else [given]
    if not clips or not all(isinstance(one, Clip) for one in clips):
        raise InputError("Give the recordings as a list of clips. Read each with audiobayes.audio.load.")
    return clips
