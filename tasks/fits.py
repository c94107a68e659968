"""What every task does before it fits: check its clip and its model, and choose a method that can fit the program."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from ..audio import Clip, InputError
from ..audio.errors import one_of
from ..inference import Posterior
from ..inference.fitting import fit_plan, plan_fit, point_methods
from ..inference.progress import working
from ..models import Model, SubbandSum
from ..models.distributions.ar_process import ARProcess
from ..models.distributions.spectrogram import Spectrogram
from ..models.parts.nmf import NMFModel

Chosen = TypeVar("Chosen")
Outcome = TypeVar("Outcome")
Arguments = ParamSpec("Arguments")


def with_progress(task: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """A task shows signs of life in the stages that have no bar, unless its `progress` is False."""

    @wraps(task)
    def watched(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        with working(task.__name__, keywords.get("progress")):  # type: ignore[arg-type]
            return task(*arguments, **keywords)

    return watched


def require_clip(clip: Any, name: str = "The recording") -> Clip:
    if not isinstance(clip, Clip):
        raise InputError(
            f"{name} must be a Clip, not a {type(clip).__name__}. Use load(path) or Clip(samples, rate)."
        )
    return clip


def configured(model: Any, kind: type[Chosen], verb: str, **settings: Any) -> Chosen:
    """The model with those of the task's settings that were given."""
    if not isinstance(model, kind):
        raise InputError(f"{model!r} cannot {verb}. Use {kind.__name__}.")
    return replace(model, **{name: value for name, value in settings.items() if value is not None})  # type: ignore[type-var]


def check_method(model: Model, method: str | None, first: Sequence[str] = ()) -> None:
    if method is not None:
        one_of(f"The method for {model.name}", method, dict.fromkeys([*first, *model.methods]))


def signal_fit(
    model: Model,
    clip: Clip,
    method: str | None,
    seed: int,
    progress: bool | None,
    preferred: Sequence[str] = (),
    **inputs: Any,
) -> Posterior:
    """A fit that has a signal. A task may be given minutes of sound, so a model with atoms prefers a point estimate.

    A signal settles sooner than the sites do, so Langevin chains are kept fairly short.
    """
    if isinstance(model, NMFModel):
        preferred = [*preferred, *point_methods(model)]
    plan = plan_fit(model, clip, method, preferred, (SubbandSum, Spectrogram, ARProcess), **inputs)
    lengths: dict[str, Any] = {"chains": 2, "draws": 100, "warmup": 50} if plan.method == "langevin" else {}
    return fit_plan(plan, seed, progress=progress, **lengths)
