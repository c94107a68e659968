"""Removing noise."""

import warnings
from dataclasses import replace
from typing import Literal

import numpy as np

from ..audio import Clip, InputError
from ..audio.errors import finite_number, one_of, seed_number
from ..audio.reading.tape import Tape
from ..models import GTF, ISTNMF, LearnedSpeech, Model
from ..models.parts.nmf import NMFModel
from . import pieces
from .channels import Restoration, posterior_list, restoration
from .fits import check_method, require_clip, with_progress
from .noise.denoiser import Denoiser, Findings
from .noise.kinds import KINDS, is_shipped, model_for
from .noise.sample import measured

_DISPUTED_SHARE = 0.05  # of the power, from which the user is warned


@with_progress
def denoise(
    clip: Clip,
    *,
    noise_sd: float | None = None,
    noise: Clip | None = None,
    kind: Literal["speech", "music", "free"] | None = None,
    limit_db: float | None = None,
    model: Model | None = None,
    method: str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    keep_posteriors: bool = False,
) -> Restoration:
    """The posterior of a recording without its noise, at the recording's own rate. Channels share one filter.

    The noise is inferred with the sound, afresh for each half minute of a long recording. Steady sound
    that could be either is kept, with wider intervals and a warning.

    An `ISTNMF` with your own dictionary gets `noise="coloured"`, which drifts slowly round the spectrum of the
    quieter moments, with no search for hum or silence. It may state `noise="inferred"` or `"steady"` instead. Do
    that only with a large, well-trained dictionary, since inferred noise takes any sound that the atoms fit badly.
    Models with no dictionary hold the noise's spectrum fixed.

    Args:
        noise_sd: The standard deviation of white noise, if known.
        noise: A recording of the noise alone, at least 0.1 s long. To show a hum it needs 0.3 s.
        kind: What is to be kept; "free" is any sound. By default the result is averaged over speech and music,
            by how probable each is at each moment. The result's `kinds` tell which was the more probable.
        limit_db: The most by which the noise is turned down. By default speech is filtered a little more
            firmly than the posterior mean is, and music keeps a trace of its noise, which hides the filter's
            artefacts. `math.inf` gives the posterior mean itself.
        model: `GTF`, `ISNMF`, `ISTNMF`, `GTFTNMF` or `LearnedSpeech`. By default speech gets the last of those,
            and other sound `ISTNMF` with a shipped dictionary. With a `method` or `keep_posteriors`,
            speech gets a dictionary too.
        method: One of the model's methods. For `ISTNMF` with a dictionary the default is "langevin", in
            short chains that are faster than real time unless the program's priors were edited.
            For `GTF` on a clip with gaps it is "kalman", since NUTS would take many minutes.
        keep_posteriors: Fit each channel of a clip of up to 33 s whole, by `fit`, and keep that in the
            result's `posteriors`. The chains are then longer, and take several times as long.

    >>> from audiobayes.audio import example
    >>> signal = denoise(example("speech").cut(0, 0.9))
    >>> signal.kinds, signal.mean.shape, signal.interval(0.9).shape
    (('speech',), (14400,), (2, 14400))
    """
    task = denoiser(require_clip(clip), noise_sd, noise, kind, limit_db, model, method, seed, keep_posteriors)
    signal = pieces.in_pieces(clip, task, "denoising", progress)
    kinds, hum_hz = findings(task)
    return replace(restoration(clip, signal, task.kept), kinds=kinds, hum_hz=hum_hz)


def denoiser(
    clip: Clip | Tape,
    noise_sd: float | None,
    noise: Clip | None,
    kind: str | None,
    limit_db: float | None,
    model: Model | None,
    method: str | None,
    seed: int,
    keep_posteriors: bool = False,
) -> Denoiser:
    """What `denoise` does to each piece, once its arguments are checked."""
    seed, gaps = seed_number(seed), not clip.mask.all() if isinstance(clip, Clip) else bool(clip.gaps)
    if kind is not None:
        one_of("kind", kind, KINDS)
        if model is not None:
            raise InputError("A kind of sound names a model. Give kind or model, not both.")
    learned = isinstance(model, LearnedSpeech)
    if learned:
        check_method(LearnedSpeech(), method)
        if keep_posteriors:
            raise InputError("For the posterior of LearnedSpeech, call fit on one channel.")
        kind, method = "speech", None
    chosen = model_for("speech") if model is None or learned else model
    if not isinstance(chosen, GTF | NMFModel):
        raise InputError(f"{model!r} cannot denoise. Use GTF, ISNMF, ISTNMF, GTFTNMF or LearnedSpeech.")
    trained = chosen if isinstance(chosen, ISTNMF) and chosen.dictionary is not None else None
    slow_nuts = isinstance(chosen, GTF) and gaps  # gaps rule out the FFT likelihood
    preferred = ("langevin",) if trained else ("kalman",) if slow_nuts else ()
    check_method(chosen, method, preferred)
    quick, kept = bool(trained) and method in (None, "langevin"), posterior_list(clip, keep_posteriors)
    if noise_sd is not None and noise is not None:
        raise InputError("Give the noise's standard deviation or a sample of it, not both.")
    if quick and gaps:
        raise InputError(
            "The clip has gaps. Fill them first with inpaint, as in denoise(inpaint(clip).clip)."
        )
    if noise_sd is not None:
        noise_sd = finite_number("noise_sd", noise_sd, above=0)
    if limit_db is not None and limit_db != np.inf:
        limit_db = finite_number("limit_db", limit_db, above=0)
    inferring = trained is not None and _surveys(trained, noise_sd is not None)
    if trained is not None and trained is model and trained.infers_noise:
        kind = "speech" if trained.noise == "inferred" else "free"
    sample = None if noise is None else measured(require_clip(noise, "The noise sample"), clip, inferring)
    return Denoiser(model, kind, inferring, method, preferred, quick, noise_sd, sample, limit_db, seed, kept)


def findings(task: Denoiser) -> tuple[tuple[str, ...], tuple[float, ...]]:
    """The `kinds` and the `hum_hz` of the pieces that were denoised. It warns of what was in doubt."""
    _warn(task.notes)
    kinds = tuple(note.kind for note in task.notes) if task.model is None else ()
    return kinds, tuple(sorted({float(round(hz)) for note in task.notes for hz in note.hum_hz}))


def _surveys(model: ISTNMF, noise_known: bool) -> bool:
    """Inferred noise takes whatever the atoms fit badly, so a dictionary of unknown quality must ask for it."""
    if model.noise == "white":
        return noise_known or is_shipped(model.dictionary)
    return model.infers_noise


def _warn(notes: list[Findings]) -> None:
    if (share := max((note.disputed for note in notes), default=0.0)) > _DISPUTED_SHARE:
        warnings.warn(
            f"Steady sound with up to {share:.0%} of the power could be noise, or could be wanted. It was kept, "
            "and the intervals allow for both. To remove it, give a sample of the noise, or say that the "
            "kind of sound is speech.",
            stacklevel=4,
        )
