"""The recogniser of Giannoulis, Klapuri and Plumbley as they train it, and the classifiers that it is set against."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import softmax
from sklearn.mixture import GaussianMixture

from ...audio import Clip
from ...audio.mel import cosines, mel_filters
from ...audio.pitch import hertz
from ...inference.kernels.timbre.chords import trait_evidence
from ...inference.kernels.timbre.missing_features import log_likelihood
from ...models import Instruments
from ...models.features.notes.harmonic_bands import (
    Notes,
    Spectra,
    band_levels,
    measure_notes,
    partials,
    spectra,
)
from ...models.features.notes.hearing import Heard, hear
from ...models.trained.instruments import PITCHES
from ...tasks.labelled_notes import Note, chord

_PITCH_SD = 4.0  # semitones over which a few notes stand for all the pitches of an instrument
_LEAST_VARIANCE = 1.0  # dB² in each band, which keeps a covariance from being singular


class Chords(NamedTuple):
    """Mixtures of equally many notes. `cepstra` is of the whole frame, and `harmonic` of each note's partials."""

    classes: Int[np.ndarray, "mixtures notes"]
    notes: Notes
    oracle: np.ndarray
    cepstra: Float[np.ndarray, "mixtures frames 12"]
    harmonic: Float[np.ndarray, "all_notes frames 12"]
    clips: list[Clip]

    @staticmethod
    def of(picks: Iterable[tuple[list[Note], np.ndarray | None]], names: Sequence[str]) -> "Chords":
        """From each chord's notes, and any noise."""
        rows = []
        for picked, noise in picks:
            mixture, parts = chord(picked, noise)
            found, pitches = spectra(mixture, start=0), [note.pitch for note in picked]
            mixed = measure_notes(found, pitches)
            alone = [
                band_levels(spectra(part, found), pitch) for part, pitch in zip(parts, pitches, strict=True)
            ]
            each = [_cepstra(found, pitch) for pitch in pitches]
            classes = [names.index(note.instrument) for note in picked]
            rows.append((classes, mixed, mixed.oracle(np.array(alone)), _cepstra(found, None), each, mixture))
        classes, measured, oracles, cepstra, harmonic, clips = zip(*rows, strict=True)  # type: ignore[assignment]
        return Chords(
            np.array(classes),
            Notes.join(measured),
            np.concatenate(oracles),
            np.array(cepstra),
            np.concatenate(harmonic),
            list(clips),
        )

    def heard(self) -> Heard:
        return Heard.join(list(map(hear, self.clips, self.notes.pitch.reshape(self.classes.shape))))


def band_gaussians(
    notes: list[Note], names: Sequence[str]
) -> tuple[Float[np.ndarray, "pitches classes bands"], Float[np.ndarray, "pitches classes bands bands"]]:
    """The paper's Gaussians of eq. 18: plain means and covariances of isolated notes, for each class and pitch."""
    alone = Notes.join([measure_notes(spectra(note.clip, start=0), [note.pitch]) for note in notes])
    # Bands above a high note's top take the level of the last that it has.
    last = np.maximum.accumulate(alone.present * np.arange(alone.present.shape[2]), axis=2)
    levels = np.take_along_axis(alone.levels, last, axis=2)
    levels -= levels.mean(axis=2, keepdims=True)
    means, covariances = [], []
    for name in names:
        own = alone.present.any(axis=2) & np.array([[note.instrument == name] for note in notes])
        rows, pitches = levels[own], alone.pitch[own.nonzero()[0]]
        means.append(
            softmax(-(((np.arange(PITCHES)[:, None] - pitches) / _PITCH_SD) ** 2) / 2, axis=1) @ rows
        )
        errors = rows - means[-1][pitches.round().astype(int)]
        covariances.append(errors.T @ errors / len(rows) + _LEAST_VARIANCE * np.eye(rows.shape[1]))
    return np.stack(means, axis=1), np.broadcast_to(covariances, (PITCHES, *np.shape(covariances)))


def frame_evidence(
    gaussians: tuple[
        Float[np.ndarray, "pitches classes bands"], Float[np.ndarray, "pitches classes bands bands"]
    ],
    pitch: Float[np.ndarray, "notes"],
    levels: Float[np.ndarray, "notes bands"],
    present: Bool[np.ndarray, "notes bands"],
    clean: Bool[np.ndarray, "notes bands"],
    bounded: bool = True,
) -> Float[np.ndarray, "notes instruments"]:
    """Of one frame of each note, under the `band_gaussians` at its pitch."""
    moments = (table[pitch.round().astype(int)].astype(np.float32) for table in gaussians)
    levels = (levels - levels.max(axis=1, keepdims=True)).astype(np.float32)
    return np.array(
        jax.jit(jax.vmap(partial(log_likelihood, bounded=bounded)))(*moments, levels, present, clean)
    )


def pitch_prior(instruments: Instruments, chords: Chords) -> Float[np.ndarray, "all_notes classes"]:
    """The log of the paper's p(class | pitch), up to a constant."""
    return instruments.log_range[:, chords.notes.pitch.round().astype(int)].T


_MEL_HZ = np.arange(0, 10_001, 5.0)
_MEL = mel_filters(_MEL_HZ, 40)


def _cepstra(found: Spectra, pitch: float | None) -> Float[np.ndarray, "frames 12"]:
    """MFCCs 2 to 13 of the frames, or of one pitch's partials alone."""
    power = found.power if pitch is None else partials(found, pitch)[0]
    hz = (
        np.arange(power.shape[1]) * found.step_hz
        if pitch is None
        else hertz(pitch) * np.arange(1, power.shape[1] + 1)
    )
    mel = power @ _MEL.take(np.round(hz / 5).astype(int), axis=1, mode="clip").T
    return np.log(mel + 1e-6 * mel.max(axis=1, keepdims=True) + 1e-30) @ cosines(13, 40)[1:].T


class Peers:
    """Ten diagonal Gaussians a class on standardised MFCCs, with this floor under their variances."""

    def __init__(self, chords: Chords, floor: float = 0.3) -> None:
        self._models = {}
        for name, rows, labels in (
            ("cepstra", chords.cepstra, chords.classes),
            ("harmonic", chords.harmonic, chords.classes.reshape(-1, 1)),
        ):
            centre, scale = rows.mean(axis=(0, 1)), rows.std(axis=(0, 1))
            own = [
                ((rows[(labels == index).any(axis=1)] - centre) / scale).reshape(-1, 12)
                for index in range(labels.max() + 1)
            ]
            mixtures = [
                GaussianMixture(10, covariance_type="diag", reg_covar=floor, random_state=0).fit(one)
                for one in own
            ]
            self._models[name] = (centre, scale, mixtures)

    def logs(self, name: str, chords: Chords) -> Float[np.ndarray, "rows frames classes"]:
        (centre, scale, mixtures), rows = self._models[name], getattr(chords, name)
        return np.stack(
            [one.score_samples(((rows - centre) / scale).reshape(-1, 12)) for one in mixtures], 1
        ).reshape(*rows.shape[:2], -1)

    def informed(
        self, instruments: Instruments, chords: Chords, heard: Heard
    ) -> Float[np.ndarray, "all_notes classes"]:
        """With all that `recognize` has: each note's own partials in all frames, its pitch and its traits."""
        partial_evidence = self.logs("harmonic", chords).mean(axis=1)
        return partial_evidence + pitch_prior(instruments, chords) + trait_evidence(instruments, heard.traits)
