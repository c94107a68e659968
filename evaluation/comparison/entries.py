"""One clip's part in a comparison: each fit's scores, once it is known that all are of the same thing."""

import hashlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...audio import Clip, InputError
from ...audio.errors import one_of
from ...inference import Posterior
from ...inference.progress import Advance
from . import own_programs, scores
from .evidence import evidence
from .scores import Scores

SCORES = ("loo", "blocks", "evidence")


class Entry(NamedTuple):
    """What a table needs of one fit. It is small, and JSON can hold it.

    Attributes:
        optimism: What a point estimate may have gained from having seen every point, in nats.
        chosen: The model, if it is the best of a grid.
    """

    values: Float[np.ndarray, "points"]
    mc_se: float
    method: str
    r_hat_max: float
    seconds: float
    warnings: list[str]
    optimism: int = 0
    p_loo: float = np.nan
    pareto_k_max: float = np.nan
    chosen: str = ""


class Trial(NamedTuple):
    """Fits of one recording, with one set of hidden blocks.

    Attributes:
        recording: The same for every trial on the same data.
        starts: Each point's place. `rate` is of those a second, or zero if they do not lie in time.
    """

    score: str
    what: str
    recording: str
    name: str
    starts: Int[np.ndarray, "points"]
    rate: int
    entries: dict[Any, Entry]

    def record(self) -> dict[str, Any]:
        """As lists and numbers, for JSON."""
        entries = {
            name: one._asdict() | {"values": one.values.tolist()} for name, one in self.entries.items()
        }
        return self._asdict() | {"starts": self.starts.tolist(), "entries": entries}

    @staticmethod
    def of(record: Mapping[str, Any]) -> "Trial":
        entries = {
            name: Entry(**one | {"values": np.array(one["values"])})
            for name, one in record["entries"].items()
        }
        return Trial(**record)._replace(starts=np.array(record["starts"]), entries=entries)


def scored(
    fits: Mapping[Any, Posterior], score: str | None, max_draws: int, advance: Advance = lambda _: None
) -> Trial:
    (first_name, first), *others = fits.items()
    score = _choose_score(first, score)
    for name, other in others:
        if reason := _mismatch(first, other, score):
            raise InputError(f"{first_name!r} and {name!r} cannot be compared: {reason}.")
    found = {}
    for name, posterior in fits.items():
        found[name] = _SCORERS[score](posterior, max_draws)
        if reason := _other_points(found[first_name], found[name]):
            raise InputError(f"{first_name!r} and {name!r} cannot be compared: {reason}.")
        advance(1)
    entries = {name: _entry(fits[name], one, score) for name, one in found.items()}
    starts, what = found[first_name].starts, found[first_name].what
    if not isinstance(first.data, Clip):
        timed = any(first.dims[name] == ("time",) for name in first.observed)
        return Trial(
            score, what, _digest(*first.observed.values()), "", starts, timed * first.program.rate, entries
        )
    return Trial(
        score, what, _digest(first.data.samples), first.data.name or "", starts, first.data.rate, entries
    )


def _evidence(posterior: Posterior, _: int) -> Scores:
    found, points = evidence(posterior), np.size(counted := own_programs.counted(posterior)) - np.sum(counted)
    gaps = np.sum(~posterior.data.mask) if isinstance(posterior.data, Clip) else 0
    what = "the observed values" + f" but for {points - gaps} that are masked" * bool(points > gaps)
    return Scores(np.array([found.log_evidence]), np.zeros(1, int), what=what, mc_se=found.se)


_SCORERS = {"loo": scores.leave_one_out, "blocks": scores.hidden_blocks, "evidence": _evidence}


def _digest(*arrays: np.ndarray) -> str:
    return hashlib.sha256(b"".join(np.ascontiguousarray(one).tobytes() for one in arrays)).hexdigest()[:16]


def _choose_score(posterior: Posterior, score: str | None) -> str:
    if score is not None:
        one_of("score", score, SCORES)
    if score == "blocks" and not posterior.hides:
        raise InputError("These fits saw every sample. Fit them to hide_blocks(clip), then compare.")
    return score or ("blocks" if posterior.hides else "loo")


def _mismatch(one: Posterior, other: Posterior, score: str) -> str | None:
    """Why the two fits' densities are not of the same thing, if they are not."""
    if isinstance(one.data, Clip) and isinstance(other.data, Clip):
        a, b = one.data, other.data
        if (a.rate, a.samples.shape) != (b.rate, b.samples.shape):
            return f"one saw {a!r} and the other {b!r}. Fit both to the same clip"
        if not (np.array_equal(a.mask, b.mask) and np.array_equal(a.hidden, b.hidden)):
            return "they have different gaps or hidden blocks. Fit both to the same clip"
        if not np.array_equal(a.samples, b.samples):
            return "they saw different samples. Fit both to the same clip, at the same level"
    elif any(isinstance(fit.data, Clip) and not fit.data.mask.all() for fit in (one, other)):
        return "only one of them has gaps or hidden blocks. Fit both to the same clip"
    if score == "blocks":
        return None
    values = [list(fit.observed.values()) for fit in (one, other)]
    shapes = [[value.shape for value in group] for group in values]
    if shapes[0] != shapes[1]:
        return (
            f"one observes values shaped {shapes[0]} and the other {shapes[1]}, and densities of "
            "different representations are on different scales. Fit both to hide_blocks(clip)"
        )
    if not all(np.array_equal(a, b, equal_nan=True) for a, b in zip(*values, strict=True)):
        return "they observe different values. Fit both to the same data, on the same scale"
    return None


def _other_points(one: Scores, other: Scores) -> str | None:
    if one.what != other.what:
        return f"one predicts {one.what}, and the other {other.what}. Compare models of one kind"
    if not np.array_equal(one.starts, other.starts):
        return (
            f"they do not score the same points: one has {len(one.values)} and the other {len(other.values)}. "
            "Give both the same mask and the same event dimensions"
        )
    return None


def _entry(posterior: Posterior, found: Scores, score: str) -> Entry:
    notes, optimism = list(posterior.warnings), 0
    if not np.isfinite(found.values).all():
        notes.append("Some densities are not finite, so the score means nothing.")
    if score == "loo" and posterior.kind == "point":  # Akaike's guess, of a nat a parameter
        optimism = sum(posterior.estimate[name].size for name in posterior.program.names("latent"))
        notes.append(f"A point estimate that saw every sample: elpd is optimistic, by roughly {optimism}.")
    if found.k_hat <= found.limit:
        notes.append(f"Approximate posterior, corrected by importance sampling (k-hat {found.k_hat:.2f}).")
    elif score == "loo" and posterior.kind not in ("mcmc", "point"):
        why = f": k-hat is {found.k_hat:.2f}, above {found.limit:.2f}" * bool(np.isfinite(found.k_hat))
        notes.append(f"Approximate posterior, which importance sampling cannot correct{why}.")
    if found.unreliable_points:
        notes.append(
            f"Pareto k is above {found.limit:.2f} at {found.unreliable_points} of {len(found.values)} points; "
            "if many, raise max_draws or use hidden blocks."
        )
    r_hat = np.nan if posterior.r_hat_max is None else posterior.r_hat_max
    pareto_k = float(found.pareto_k.max()) if len(found.pareto_k) else np.nan
    return Entry(
        found.values,
        found.mc_se,
        posterior.method,
        r_hat,
        posterior.seconds,
        notes,
        optimism,
        float(found.effective_parameters),
        pareto_k,
    )
