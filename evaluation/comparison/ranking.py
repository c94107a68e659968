"""Ranking fits by how well they predict samples that they did not see, or by their evidence."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import softmax

from ...audio import InputError
from ...audio.errors import whole_number
from ...inference import Posterior
from ...inference.progress import bar
from . import differences
from .entries import Entry, Trial, scored
from .stacking import stacking_weights

BEST, WORSE, LEVEL = "best", "worse", "not clearly worse"
TIED = "Not clearly worse than the best."
MAX_DRAWS = 200

Fits = Mapping[Any, Posterior | Sequence[Posterior]]


def compare(
    fits: Fits,
    score: Literal["loo", "blocks", "evidence"] | None = None,
    *,
    max_draws: int = MAX_DRAWS,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Rank fits of the same data by expected log predictive density, best first.

    Under "loo", an approximation's draws are first weighted towards the true posterior, if those weights can be
    trusted. A fit by the FFT likelihood is scored as the model that it approximates. A point estimate has seen
    every sample, which is worth about a nat a parameter, and that much is taken off its lead before the verdict.

    A model is "worse" if its shortfall lies beyond Student's 95% interval, with both models' `mc_se` taken in. One
    wild block, such as the onset of a plosive, adds as much to the error as to the shortfall, and would make any
    loss look like a tie. So a model is also worse if it clearly loses without that block, or if its loss is ten
    times the scatter of all the other blocks. `warning` gives the block's time.

    `mc_se` comes from leaving out one independent run or chain after another. It covers only the modes that the fit
    found, so give `runs=4` to a model such as `GTF` if that matters. A point estimate has no draws, and its `mc_se`
    is zero.

    A program of your own may observe the samples shifted or scaled, or their STFT's power as exponential or gamma
    variables. One under `handlers.scale` gets the unscaled density, for up to 200 parameters and 2,000 points. One
    that feeds the samples into their own mean is refused, and should observe an `ARProcess`.

    Args:
        fits: Posteriors by name; or for each name a list, of fits of the same clips in the same order.
            Fits of different data are refused.
        score: "loo" is ArviZ's PSIS-LOO on each sample's exact density given all others. "blocks"
            scores the blocks that `hide_blocks` kept from the fits, and is the default if there are any.
            "evidence" ranks by `evidence`, in the columns `log_evidence`, `se` and `probability`.
        max_draws: The most parameter draws to use from each fit.
        progress: Show a progress bar. By default it shows in a terminal or a notebook.

    Returns:
        A row for each name. `elpd` is in nats, higher is better, and `elpd_diff` is how far it falls
        short of the best. Their standard errors `se` and `diff_se` come from the clips, or from stretches of a
        quarter of a second if there is one clip. `mc_se` is how far another seed of the fit would move the score.
        `verdict` is "best", "worse" or "not clearly worse". `weight` is the fit's share in the mixture of all fits
        that predicts best (stacking). `warning` says where a row cannot be trusted.
    """
    return ranked(_trials(fits, score, max_draws, progress))


def scores(
    fits: Fits | pd.DataFrame,
    score: Literal["loo", "blocks"] | None = None,
    *,
    max_draws: int = MAX_DRAWS,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The log density of each hidden block, or of each point, under each fit. A column adds up to its `elpd`.

    Args:
        fits: As for `compare`, as are the other arguments; or a table of scores on hidden blocks that `compare` or
            `cross_validate` has made, which costs nothing.

    Returns:
        A column for each name. The index has the `clip`, counted from 0, and the block's `start` in seconds.
    """
    if not isinstance(fits, pd.DataFrame):
        return _score_table(_trials(fits, score, max_draws, progress))
    if "scores" not in fits.attrs:
        raise InputError("This table does not hold the scores of hidden blocks. Give the fits.")
    return pd.DataFrame.from_dict(fits.attrs["scores"], "tight")


def _trials(fits: Fits, score: str | None, max_draws: int, progress: bool | None) -> list[Trial]:
    named = fits.items() if isinstance(fits, Mapping) else ()
    lists = {name: list(own) if isinstance(own, list | tuple) else [own] for name, own in named}
    if not lists or not all(own and all(isinstance(one, Posterior) for one in own) for own in lists.values()):
        raise InputError('Give the fits by name, as in compare({"a": fit(...), "b": fit(...)}).')
    if len(counts := set(map(len, lists.values()))) > 1:
        raise InputError(
            f"The lists hold from {min(counts)} to {max(counts)} fits. Fit every model to every clip."
        )
    max_draws = whole_number("max_draws", max_draws, least=50)
    with bar("scoring", len(lists) * max(counts), progress) as advance:
        return [
            scored(dict(zip(lists, together, strict=True)), score, max_draws, advance)
            for together in zip(*lists.values(), strict=True)
        ]


def ranked(trials: Sequence[Trial]) -> pd.DataFrame:
    first = trials[0]
    if any(one.score != first.score for one in trials):
        raise InputError("Some of these clips have hidden blocks and some have none. Treat all alike.")
    entries = {name: [one.entries[name] for one in trials] for name in first.entries}
    values = {name: np.concatenate([one.values for one in own]) for name, own in entries.items()}
    order = sorted(entries, key=lambda name: -np.nan_to_num(values[name].sum(), nan=-np.inf))
    rank = _by_evidence if first.score == "evidence" else _by_prediction
    table = rank(trials, {name: entries[name] for name in order}, np.array([values[name] for name in order]))
    clips = len({one.recording for one in trials})
    table.attrs.update(score=first.score, points=len(values[order[0]]), what=first.what, clips=clips)
    if first.score == "blocks":
        table.attrs["scores"] = _score_table(trials).to_dict("tight")
    return table


def _score_table(trials: Sequence[Trial]) -> pd.DataFrame:
    clips = list(dict.fromkeys(one.recording for one in trials))
    parts = [
        pd.DataFrame(
            {name: entry.values for name, entry in one.entries.items()},
            pd.MultiIndex.from_product(
                [[clips.index(one.recording)], one.starts / max(1, one.rate)], names=["clip", "start"]
            ),
        )
        for one in trials
    ]
    return pd.concat(parts).sort_index(kind="stable")


def _by_prediction(
    trials: Sequence[Trial], entries: Mapping[Any, list[Entry]], values: Float[np.ndarray, "models points"]
) -> pd.DataFrame:
    unit, best, rows = differences.units(trials), next(iter(entries.values())), []
    for own, found, weight in zip(entries.values(), values, stacking_weights(values), strict=True):
        with np.errstate(invalid="ignore"):
            shortfall, se = values[0] - found, differences.standard_error(found, unit)
        mc_se = np.linalg.norm(np.nan_to_num([_mc_se(own), _mc_se(best)]))
        gap = differences.difference(shortfall, unit, float(mc_se), sum(one.optimism for one in best))
        verdict = BEST if own is best else WORSE if gap.clear else LEVEL
        notes = _warnings(own)
        if gap.wild is not None:
            notes.append(_wild_note(trials, gap.wild, shortfall))
        row = {"method": _methods(own), "elpd": found.sum(), "se": se, "mc_se": _mc_se(own)}
        row |= {"elpd_diff": gap.total, "diff_se": gap.se, "verdict": verdict}
        if trials[0].score == "loo":
            row |= {"p_loo": sum(one.p_loo for one in own), "pareto_k_max": _largest(own, "pareto_k_max")}
        rows.append(row | _costs(own, notes + [TIED] * (verdict == LEVEL)) | {"weight": weight})
    return _table(entries, rows)


def _by_evidence(
    trials: Sequence[Trial], entries: Mapping[Any, list[Entry]], values: Float[np.ndarray, "models trials"]
) -> pd.DataFrame:
    if len({one.recording for one in trials}) < len(trials):
        raise InputError("A recording's evidence counts once. Give one fit of each.")
    totals = values.sum(axis=1)
    rows = [
        {"method": _methods(own), "log_evidence": total, "se": _mc_se(own), "probability": chance}
        | _costs(own, _warnings(own))
        for own, total, chance in zip(entries.values(), totals, softmax(totals), strict=True)
    ]
    return _table(entries, rows)


def _table(entries: Mapping[Any, list[Entry]], rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, index=pd.Index(list(entries), name="name"))
    if any(own[0].chosen for own in entries.values()):
        counts = (Counter(one.chosen for one in own if one.chosen).most_common() for own in entries.values())
        table["chosen"] = [", ".join(f"{model} ×{count}" for model, count in own) for own in counts]
    return table


def _mc_se(entries: list[Entry]) -> float:
    return float(np.linalg.norm([one.mc_se for one in entries]))


def _methods(entries: list[Entry]) -> str:
    return ", ".join(dict.fromkeys(one.method for one in entries))


def _largest(entries: list[Entry], field: str) -> float:
    return float(np.fmax.reduce([getattr(one, field) for one in entries]))


def _costs(entries: list[Entry], notes: list[str]) -> dict[str, Any]:
    seconds = sum(one.seconds for one in entries)
    return {"r_hat_max": _largest(entries, "r_hat_max"), "seconds": seconds, "warning": " ".join(notes)}


def _warnings(entries: list[Entry]) -> list[str]:
    warned = [one.warnings for one in entries if one.warnings]
    if len(entries) == 1 or not warned:
        return list(entries[0].warnings)
    return [f"{len(warned)} of its {len(entries)} fits have warnings. The first:", *warned[0]]


def _wild_note(trials: Sequence[Trial], index: int, shortfall: Float[np.ndarray, "points"]) -> str:
    trial, start = [(one, start) for one in trials for start in one.starts][index]
    clips = list(dict.fromkeys(one.recording for one in trials))
    place = f"at {start / trial.rate:.3f} s" if trial.rate > 1 else f"number {start}"
    if len(clips) > 1:
        place += f" of clip {clips.index(trial.recording)}" + f" ({trial.name})" * bool(trial.name)
    own, rest = shortfall[index], shortfall.sum() - shortfall[index]
    return (
        f"One {'block' if trial.score == 'blocks' else 'point'}, {place}, sets diff_se: it "
        f"{'loses' if own > 0 else 'gains'} {abs(own):.0f} nats there, and "
        f"{'loses' if rest > 0 else 'gains'} {abs(rest):.0f} on the rest."
    )


def readable(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that a reader needs, as text with no more digits than they can bear."""
    whole = 2 if "log_evidence" in table else 0
    digits = {"log_evidence": 2, "elpd": 0, "se": whole, "probability": 3, "mc_se": 1, "elpd_diff": 0}
    digits |= {"diff_se": 0, "weight": 2, "r_hat_max": 3, "seconds": 1}
    shown = table[[name for name in table if name in ("method", "verdict", "chosen", *digits)]]
    numbers = {
        name: shown[name].map(f"{{:.{places}f}}".format, na_action="ignore").fillna("-")
        for name, places in digits.items()
        if name in shown
    }
    return shown.assign(**numbers)


def conclusion(table: pd.DataFrame) -> str:
    """The table's answer in a sentence or two."""
    if "group" in table.index.names:
        groups = table.index.unique("group")
        return " ".join(f"On {group}, {conclusion(table.loc[group])}" for group in groups)
    best = table.index[0]
    if table.attrs.get("score") == "evidence":
        return (
            f"{best} has the most evidence, and a probability of {table.probability.iloc[0]:.3f} among these."
        )
    what = "hidden blocks" if table.attrs.get("score") == "blocks" else "each sample from all the others"
    if len(table) == 1:
        return f"{best} is scored on predicting {what}."
    tied = " or ".join(map(str, table.index[table.verdict == LEVEL]))
    lead = f"{table.elpd_diff.iloc[1]:.0f} ± {table.diff_se.iloc[1]:.0f} nats"
    doubt = f"The data do not clearly set it apart from {tied}." if tied else "The lead is clear."
    return f"{best} is best at predicting {what}, by {lead}. {doubt}"
