"""The kinds of sound that `denoise` knows, and the choice between them."""

from collections.abc import Mapping
from dataclasses import replace

from ..audio import Clip
from ..inference.core.program import Program, Values
from ..inference.kernels.nmf import piecewise
from ..models import ISTNMF, Dictionary

KINDS = ("speech", "music", "free")
_MARGIN = 0.15  # nats a bin by which another kind must beat speech, which is by far the commonest
_LEAST_KEPT = 0.1  # of the power of a recording's loudest moments; speech that explains less is not there


def candidates(kind: str | None, model: ISTNMF | None, white: bool) -> dict[str, ISTNMF]:
    """The models to choose from, by kind. `white` says that the noise is white and of known level.

    Speech pauses, and so shows its noise. Other sound may not, so less of it is taken for noise. A
    user's own dictionary is tried both ways.
    """
    if model is None:
        return {
            name: ISTNMF(
                dictionary=getattr(Dictionary, name)(), noise="inferred" if name == "speech" else "steady"
            )
            for name in (KINDS if kind is None else [kind])
        }
    if model.infers_noise:
        return {"speech" if model.noise == "inferred" else "free": model}
    both = {"speech": replace(model, noise="inferred"), "free": replace(model, noise="steady")}
    return {"speech": both["speech"]} if white else both


def likeliest(models: Mapping[str, ISTNMF], clip: Clip, inputs: Values, seed: int) -> str:
    """The kind whose model best predicts hidden frames of a mono clip. Speech must come first."""
    programs = [Program(model, clip, inputs) for model in models.values()]
    if len(models) == 1 or not (trials := piecewise.trials(programs, seed)):
        return next(iter(models))
    score, kind = max((trial.score, kind) for trial, kind in zip(trials[1:], list(models)[1:], strict=True))
    return "speech" if trials[0].score + _MARGIN >= score and trials[0].kept >= _LEAST_KEPT else kind
