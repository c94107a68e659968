"""What every task does before it fits: check its clip and its model, and choose a method that can fit the program."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar

from ..audio import Clip, InputError
from ..inference import Posterior
from ..inference.core.program import Program
from ..inference.core.result import Options
from ..inference.fitting import carry_out, planned
from ..inference.methods.choice import Plan, offered
from ..inference.methods.table import described
from ..models import Model, SubbandSum, one_of
from ..models.distributions.ar_process import ARProcess
from ..models.distributions.spectrogram import Spectrogram
from ..models.parts.nmf import NMFModel

Chosen = TypeVar("Chosen")


def checked_clip(clip: Any, name: str = "The recording") -> Clip:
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


def plan_for(program: Program, method: str | None, preferred: Sequence[str], *families: type) -> Plan:
    """A task reads its result from the one distribution that the program observes, which must be of these families."""
    plan = planned(program, method, preferred)
    if not issubclass(plan.program.family, families):
        sites = plan.program.sites
        seen = [f"{name!r} as {sites[name].family.__name__}" for name in plan.program.names("observed")]
        raise InputError(
            f"{program.label} observes {' and '.join(seen) or 'nothing'}, and this task needs one site, as "
            f"{' or '.join(one.__name__ for one in families)}. Use fit instead."
        )
    return plan


def signal_fit(
    program: Program, method: str | None, seed: int, progress: bool | None, preferred: Sequence[str] = ()
) -> Posterior:
    """A fit that has a signal. A task may be given minutes of sound, so a model with atoms prefers a point estimate.

    A signal settles sooner than the sites do, so Langevin chains are kept fairly short.
    """
    points = [name for name in offered(program) if described(name).kind == "point"]
    preferred = [*preferred, *points * isinstance(program.model, NMFModel)]
    plan = plan_for(program, method, preferred, SubbandSum, Spectrogram, ARProcess)
    lengths = {"chains": 2, "draws": 100, "warmup": 50} if plan.method == "langevin" else {}
    return carry_out(plan, seed, Options(**lengths, progress=progress))  # type: ignore[arg-type]
