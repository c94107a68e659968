"""Training a dictionary on clean recordings."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError, resample
from ..audio.errors import one_of, seed_number, whole_number
from ..inference import Posterior
from ..inference.core.program import Program
from ..inference.core.reading import Reading
from ..inference.core.result import Options
from ..inference.fitting import carry_out, planned
from ..inference.kernels.nmf import stochastic_em
from ..inference.kernels.nmf.stochastic_em import Piece, single
from ..inference.methods.choice import refusal
from ..models import GTFTNMF, ISTNMF, Dictionary
from ..models.features.frames import Frames, framed
from ..models.parts import priors
from ..models.parts.activations import squared_exponential
from ..models.parts.nmf import NMFModel, TemporalModel
from .fits import checked_clip

RATE = 16000
_OVERLAP = 3
_SEGMENT = 128  # frames
_MOST_SEGMENTS = 600
_SPEEDS = (0.86, 0.93, 1.0, 1.07, 1.15)
_FLOOR_DB = -27.0  # detail further below the signal is lost in any noise worth removing
_LONGEST_JOINT_SECONDS = 120
_SOURCE = "{!r} trained by {} on {:.0f} s with seed {}"


def train_speech(
    clips: Iterable[Clip],
    model: NMFModel | None = None,
    method: str | None = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Dictionary:
    """Learn a `Dictionary` from clean recordings, of speech or of any one kind of sound.

    Clips are made mono, resampled to 16 kHz, and brought to one level.

    Args:
        model: `ISNMF`, `ISTNMF` or `GTFTNMF`, with no dictionary. The default is `ISTNMF(128)`.
        method: For `ISTNMF` the default is "em", which also learns how the activations move together,
            from copies of the clips at several speeds and tone colours. A method of `fit` gives the
            paper's independent activations instead.
        steps: Rounds of EM (40), or the optimiser's steps.
    """
    model, seed = ISTNMF(128) if model is None else model, seed_number(seed)
    if not isinstance(model, NMFModel) or model.dictionary is not None:
        raise InputError(f"Cannot train {model!r}. Give ISNMF, ISTNMF or GTFTNMF with no dictionary.")
    methods = ("em",) * isinstance(model, ISTNMF) + tuple(
        name for name in model.methods if name in ("mu", "map", "kalman")
    )
    if method is not None:
        one_of(f"The method for training {model.name}", method, methods)
    steps = None if steps is None else whole_number("steps", steps)
    sounds = [
        _standard(checked_clip(clip, "Each training recording"))
        for clip in ([clips] if isinstance(clips, Clip) else clips)
    ]
    seconds = sum(map(len, sounds)) / RATE
    if seconds < 1:
        raise InputError(
            f"There are {seconds:.2f} s of training sound. Give at least 1 s; a minute is better."
        )
    quiet, joined = {"noise_sd": 10 ** (-45 / 20)}, Clip(np.concatenate(sounds), RATE)
    if (method or methods[0]) == "em":
        with jax.enable_x64(True):
            strays = Reading(Program(replace(model, noise="white"), joined.cut(0, 1), quiet)).strays()  # type: ignore[call-arg]
        if not strays:
            found = _by_em(sounds, model.components, 40 if steps is None else steps, seed, progress)
            return replace(found, source=_SOURCE.format(model, "em", seconds, seed))
        if method:
            raise InputError(refusal(f"{model!r} cannot be trained by 'em'", strays, methods[1:]))
    if seconds > _LONGEST_JOINT_SECONDS:
        raise InputError(
            f"This method trains on up to {_LONGEST_JOINT_SECONDS} s, not {seconds:.0f}. Give less, or use "
            '"em" with an unedited ISTNMF.'
        )
    plan = planned(Program(model, joined, quiet), method, methods)
    posterior = carry_out(plan, seed, Options(steps=steps, progress=progress))
    return replace(_from_fit(model, posterior), source=_SOURCE.format(model, plan.method, seconds, seed))


def _standard(clip: Clip) -> Float[np.ndarray, "time"]:
    samples = resample(clip.mono(), RATE).samples
    if not clip.mask.all() or not (np.ptp(clip.mono().samples) and np.ptp(samples)):
        raise InputError(
            f"{clip.name or repr(clip)} is silent or has gaps. Leave it out of the training set."
        )
    return (samples - samples.mean()) / samples.std()


def _by_em(
    sounds: list[np.ndarray], components: int, rounds: int, seed: int, progress: bool | None
) -> Dictionary:
    generator, joined = np.random.default_rng(seed), np.concatenate(sounds)
    frames = Frames(*framed(Clip(joined[:RATE], RATE), 0.0, _OVERLAP), 0.0, 1.0)
    span = (_SEGMENT - _OVERLAP + 1) * frames.transform.hop
    places = [
        (speed, start)
        for speed in _SPEEDS
        for start in range(0, len(joined) - RATE // 2, round(span * speed))
    ]
    chosen = [places[index] for index in generator.permutation(len(places))[:_MOST_SEGMENTS]]
    pieces = jax.tree.map(lambda *parts: np.stack(parts), *_segments(joined, chosen, span, generator))
    layer, density = stochastic_em.train(pieces, components, frames.frame_rate, rounds, seed, progress)
    hz = frames.transform.frequencies
    return Dictionary(
        layer.atoms, hz, layer.mean, layer.mixing, stochastic_em.MODULATION_HZ, density, RATE, _OVERLAP
    )


def _segments(
    joined: Float[np.ndarray, "time"],
    places: list[tuple[float, int]],
    span: int,
    generator: np.random.Generator,
) -> Iterator[Piece]:
    """Speed and tone colour are varied, so that a few voices stand for many."""
    floor = 10 ** (_FLOOR_DB / 10)
    for speed, start in places:
        part = resample(Clip(joined[start : start + round(span * speed) + 1], round(RATE * speed)), RATE)
        frames = Frames(*framed(Clip(part.samples[:span], RATE), 0.0, _OVERLAP), 0.0, 1.0)
        power, place = frames.power, np.linspace(0, 1, len(frames.power)) ** 0.5
        coloured = (
            power
            * np.exp(generator.normal(0, 0.35, 4) @ np.cos(np.pi * np.outer([1, 2, 3, 4], place)))[:, None]
        )
        padding = (0, _SEGMENT - power.shape[1])
        power = np.pad(coloured * power.mean() / coloured.mean(), ((0, 0), padding)) + floor
        yield single(
            Piece(power, np.pad(frames.weight * frames.observed, padding), np.full((len(power), 1), floor))
        )


def _from_fit(model: NMFModel, posterior: Posterior) -> Dictionary:
    """The fitted atoms, with each log activation's mean and spread as its prior."""
    estimate, scene = posterior.estimate, model.analyse(posterior.data)
    if isinstance(model, TemporalModel):
        atoms, seconds = np.asarray(priors.power(estimate["atom_db"]), float), model.time_constant_s
        activations = estimate["activations"]
    else:
        atoms = estimate["atoms"]
        activations = estimate["activations"]
        seconds = TemporalModel.time_constant_s
    hz, widths = scene.frames.transform.frequencies, None
    if isinstance(model, GTFTNMF):
        learned = estimate.get("frequency_hz"), estimate.get("bandwidth_hz")
        hz, widths = learned if model.bank == "learned" else model.fixed_bank(RATE, model.narrowest_hz)  # type: ignore[assignment]
    paths, modulation_hz = np.log(activations * atoms.mean(axis=0)[:, None] + 1e-12), np.arange(0, 24, 0.5)
    density = squared_exponential(modulation_hz, np.maximum(paths.std(axis=1), 1.0), seconds) + 1e-12
    prior = (paths.mean(axis=1), np.eye(len(paths)), modulation_hz, density)
    return Dictionary(atoms / atoms.mean(axis=0), hz, *prior, RATE, 2, widths, getattr(model, "sharp", False))
