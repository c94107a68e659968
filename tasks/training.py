"""Training a dictionary on clean recordings."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from ..audio import Clip, InputError, resample
from ..audio.errors import one_of, seed_number, whole_number
from ..inference import Posterior
from ..inference.fitting import fit_plan, plan_fit, point_methods
from ..inference.kernels.nmf import Segment, can_train, train_prior
from ..models import GTFTNMF, ISTNMF, Dictionary
from ..models.features.frames import Frames, framed
from ..models.features.noise_spectrum import quiet_spectrum
from ..models.parts import priors
from ..models.parts.activations import squared_exponential
from ..models.parts.nmf import NMFModel, TemporalModel
from .fits import require_clip, with_progress

RATE = 16000
_OVERLAP = 3
_SEGMENT = 128  # frames
_MOST_SEGMENTS, _MOST_VARIED_SEGMENTS = 1500, 600
_AMPLE_SECONDS = 600  # this much sound has variety enough of its own
_SPEEDS = (0.86, 0.93, 1.0, 1.07, 1.15)
_FLOOR_DB = -30.0  # detail further below the signal is lost in any noise worth removing
_LOUDEST_BACKGROUND = 10  # times the floor
_LONGEST_JOINT_SECONDS = 120
_SOURCE = "{!r} trained by {} on {:.0f} s with seed {}"


@with_progress
def train_speech(
    clips: Iterable[Clip],
    model: NMFModel | None = None,
    method: str | None = None,
    *,
    steps: int | None = None,
    init: dict[str, Any] | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Dictionary:
    """Learn a `Dictionary` from clean recordings, of speech or of any one kind of sound.

    Clips are made mono, resampled to 16 kHz, and brought to one level.

    Args:
        model: `ISNMF`, `ISTNMF` or `GTFTNMF`, with no dictionary. The default is `ISTNMF(128)`.
        method: For `ISTNMF` the default is "em", which also learns how the activations move together.
            With under ten minutes of sound, it adds copies at other speeds and tone colours. A method of
            `fit` gives the paper's independent activations instead.
        steps: Rounds of EM (40), or the optimiser's steps.
        init: Values that a method of `fit` starts from, such as a bank's `frequency_hz` and `bandwidth_hz`.
    """
    model, seed = ISTNMF(128) if model is None else model, seed_number(seed)
    if not isinstance(model, NMFModel) or model.dictionary is not None:
        raise InputError(f"Cannot train {model!r}. Give ISNMF, ISTNMF or GTFTNMF with no dictionary.")
    methods = ("em",) * isinstance(model, ISTNMF) + point_methods(model)
    if method is not None:
        one_of(f"The method for training {model.name}", method, methods)
    steps = None if steps is None else whole_number("steps", steps)
    sounds = [
        _standard(require_clip(clip, "Each training recording"))
        for clip in ([clips] if isinstance(clips, Clip) else clips)
    ]
    seconds = sum(map(len, sounds)) / RATE
    if seconds < 1:
        raise InputError(
            f"There are {seconds:.2f} s of training sound. Give at least 1 s; a minute is better."
        )
    quiet: dict[str, Any] = {"noise_sd": 10 ** (-45 / 20)}
    joined = Clip(np.concatenate(sounds), RATE)
    by_em = isinstance(model, ISTNMF) and method in (None, "em")
    if by_em and init:
        raise InputError('"em" takes no init. Leave it out, or use method="map".')
    if by_em and can_train(model, joined.cut(0, 1), quiet, methods[1:] if method else None):  # type: ignore[arg-type]
        found = _by_em(sounds, model.components, 40 if steps is None else steps, seed, progress)
        return replace(found, source=_SOURCE.format(model, "em", seconds, seed))
    if seconds > _LONGEST_JOINT_SECONDS:
        raise InputError(
            f"This method trains on up to {_LONGEST_JOINT_SECONDS} s, not {seconds:.0f}. Give less, or use "
            '"em" with an unedited ISTNMF.'
        )
    plan = plan_fit(model, joined, method, methods, **quiet)
    posterior = fit_plan(plan, seed, init, steps=steps, progress=progress)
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
    segments = _segments(sounds, np.random.default_rng(seed))
    frames = _frames(np.concatenate(sounds)[:RATE])
    prior, modulation_hz, density = train_prior(
        segments, components, frames.frame_rate, rounds, seed, progress
    )
    hz = frames.transform.frequencies
    return Dictionary(prior.atoms, hz, prior.mean, prior.mixing, modulation_hz, density, RATE, _OVERLAP)


def _frames(samples: Float[np.ndarray, "time"]) -> Frames:
    return Frames(*framed(Clip(samples, RATE), 0.0, _OVERLAP), 0.0, 1.0)


def _segments(sounds: list[np.ndarray], generator: np.random.Generator) -> Iterator[Segment]:
    """If there is little sound, speed and tone colour are varied, so that a few voices stand for many."""
    joined, ends = np.concatenate(sounds), np.cumsum(list(map(len, sounds)))
    varied, (floor, backgrounds) = len(joined) < _AMPLE_SECONDS * RATE, _floors(sounds)
    span = (_SEGMENT - _OVERLAP + 1) * _frames(joined[:RATE]).transform.hop
    places = [
        (speed, start)
        for speed in (_SPEEDS if varied else (1.0,))
        for start in range(0, len(joined) - RATE // 2, round(span * speed))
    ]
    for index in generator.permutation(len(places))[: _MOST_VARIED_SEGMENTS if varied else _MOST_SEGMENTS]:
        speed, start = places[index]
        part = resample(Clip(joined[start : start + round(span * speed) + 1], round(RATE * speed)), RATE)
        frames = _frames(part.samples[:span])
        power, place = frames.power, np.linspace(0, 1, len(frames.power)) ** 0.5
        colour = np.exp(varied * generator.normal(0, 0.35, 4) @ np.cos(np.pi * np.outer([1, 2, 3, 4], place)))
        colour = colour * power.mean() / (colour[:, None] * power).mean()
        noise = floor + colour * backgrounds[np.searchsorted(ends, start + span // 4, "right")]
        padding = (0, _SEGMENT - power.shape[1])
        power = np.pad(colour[:, None] * power, ((0, 0), padding)) + floor[:, None]
        yield Segment(power, np.pad(frames.weight * frames.observed, padding), noise[:, None])


def _floors(
    sounds: list[np.ndarray],
) -> tuple[Float[np.ndarray, "frequency"], Float[np.ndarray, "sounds frequency"]]:
    """What the atoms need not explain: a floor that slopes half as steeply as the sound, and each room's own noise."""
    spectra, quiet = [], []
    for frames in map(_frames, sounds):
        spectra.append(frames.power.mean(axis=1))
        quiet.append(quiet_spectrum(frames.power, frames.transform.frequencies))
    floor = 10 ** (_FLOOR_DB / 10) * np.sqrt(np.mean(spectra, axis=0) + 0.01)
    return floor, np.minimum(quiet, _LOUDEST_BACKGROUND * floor)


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
