"""The paper's chain of starts: NMF starts tNMF, and tNMF on a filter bank starts GTF-tNMF."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ....models import GTFTNMF, ISTNMF
from ....models.features.frames import FLOOR, Scene
from ....models.features.noise_spectrum import quiet_spectrum
from ....models.parts import priors
from ....models.parts.activations import ActivationPrior
from ....models.parts.background import FAINT, colour_curves, noise_prior
from ....models.parts.bank import window_spectra
from ....models.parts.nmf import TemporalModel
from ....models.parts.noise import drift_prior
from ....models.parts.priors import NEPERS
from ...core.hooks import Effort, effort, start
from ...core.program import LARGE, Program, Values
from ...core.reading import Reading
from ...core.target import Start, Target
from ...methods import optimise
from . import multiplicative
from .multiplicative import Factors, Problem

_LEARNING_STEPS, _FITTING_STEPS = 60, 12  # multiplicative updates with and without atoms to learn
_WARY = 1.5  # so much more noise


@start.register
def _(model: ISTNMF, reading: Reading, init: Values) -> Start:
    scene = model.analyse(*reading.program.arguments, **reading.program.inputs)
    # At the joint mode of inferred noise, the atoms follow the noise's every flicker and take it over.
    trap = model.infers_noise and not scene.frames.background.known  # type: ignore[union-attr]
    return _assemble(_temporal(model, scene, None, reading.seed, init, wary=trap), init)._replace(trap=trap)


@start.register
def _(model: GTFTNMF, reading: Reading, init: Values) -> Start:
    if model.likelihood == "kalman":
        quick = replace(reading.program, model=replace(model, likelihood="spectrogram"))
        first = start(quick.model, Reading(quick).reseeded(reading.seed), init)
        target = Target(quick).at(first, init, jax.random.key(0))
        found = target.describe(
            optimise.maximise(target.log_joint, target, optimise.STEPS, False).position[None]
        )
        return Start({name: init.get(name, found[name][0]) for name in target.shapes}, first.precision)
    scene = model.analyse(*reading.program.arguments, **reading.program.inputs)
    transform = scene.frames.transform
    if model.bank == "learned":
        hz, widths = _tiling(model, transform.rate)
        hz, widths = init.get("frequency_hz", hz), init.get("bandwidth_hz", widths)
    else:
        hz, widths = model.fixed_bank(transform.rate, model.narrowest_hz)
    omega, psi = priors.radians(hz, transform.rate), priors.decay(widths, transform.rate)
    basis = np.asarray(window_spectra(omega, psi, model.cascade, transform.window))
    parts = _temporal(model, scene, basis, reading.seed, init)
    if model.bank == "learned":
        # A band's width is known about as well as its level is, over all frames; its centre to a share of its width.
        evidence = 1 + parts["atom_db"][1].sum(axis=1) / NEPERS**2
        bank = {
            "frequency_hz": (hz, evidence * (hz * (1 - 2 * hz / transform.rate) / widths) ** 2),
            "bandwidth_hz": (widths, evidence / 4),
        }
        parts = bank | parts
    return _assemble(parts, init)


@effort.register
def _(model: GTFTNMF, program: Program, method: str) -> Effort | None:
    """Its log-likelihood wanders slowly, so its chains may take one round more than usual."""
    return Effort(150, 100, 1650) if method == "langevin" and program.size > LARGE else None


def _tiling(model: GTFTNMF, rate: int) -> tuple[Float[np.ndarray, "bands"], Float[np.ndarray, "bands"]]:
    """Bands that cover the spectrum evenly on a mel-like scale, and so leave no harmonic unreachable."""
    low = model.frequency_range(rate)[0]
    edges = np.geomspace(low + 500, rate / 2 + 500, model.bands + 1) - 500
    return (edges[1:] + edges[:-1]) / 2, model.narrowest_hz + 0.3 * np.diff(edges)


def rough_factors(
    scene: Scene,
    process: ActivationPrior,
    basis: Float[np.ndarray, "frequency bands"] | None = None,
    seed: int = 0,
    wary: bool = False,
) -> tuple[Problem, Factors]:
    """Plain NMF, learning the atoms if their prior has none.

    If it is `wary`, it takes the noise to be louder than it is. An activation that starts too high sinks slowly,
    hidden by the noise, and one that starts too low is pulled up at once.
    """
    frames, learning = scene.frames, process.atoms is None
    power = frames.power
    # Unknown noise is held at the spectrogram's floor. Left free, it would be taken over by a flat atom.
    white = (
        np.quantile(quiet_spectrum(power[:, frames.observed], frames.transform.frequencies), 0.3)
        if scene.noise is None
        else 0.0
    )
    known = (np.array([white]) if scene.noise is None else scene.noise)[:, None] + FLOOR
    known = known + (0 if frames.background is None else FAINT)
    problem = Problem(
        power,
        frames.observed,
        frames.weight,
        known + (_WARY * scene.noise[:, None] if wary else 0),  # type: ignore[index]
        multiplicative.flat("activations", *["atoms"] * learning),
    )
    atoms = process.atoms
    if learning:
        seen = power[:, problem.observed]
        atoms = multiplicative.seed_atoms(
            seen if basis is None else (basis**2 / np.sum(basis**3, axis=0)).T @ seen, len(process.mean), seed
        )
    first = multiplicative.first_guess(problem, atoms, basis)
    atoms, activations, _ = multiplicative.iterate(
        problem, first, _LEARNING_STEPS if learning else _FITTING_STEPS, basis
    )
    # Nothing holds the activations of dropped frames in place.
    seen = np.flatnonzero(problem.observed)
    if len(seen):
        activations = np.stack([np.interp(np.arange(len(row)), seen, row[seen]) for row in activations])
    return problem._replace(known_noise=known - white), Factors(atoms, activations, np.array(white))


def _temporal(
    model: TemporalModel,
    scene: Scene,
    basis: Float[np.ndarray, "frequency bands"] | None,
    seed: int,
    init: Values,
    wary: bool = False,
) -> dict[str, tuple[Any, Any]]:
    """Each site's starting value and diagonal precision."""
    process, parts = model.activation_prior(scene), {}
    problem, (atoms, activations, noise) = rough_factors(scene, process, basis, seed, wary)
    if process.atoms is None:
        typical = np.exp(
            np.log(activations + 1e-3 * activations.mean(axis=1, keepdims=True)).mean(axis=1) - process.mean
        )
        atoms = np.maximum(atoms * typical, 10 ** (model.atom_db[0] / 10 - 2))
        activations = activations / typical[:, None]
    atoms = 10 ** (init["atom_db"] / 10) if process.atoms is None and "atom_db" in init else atoms
    innovations = init["innovations"] if "innovations" in init else process.innovations(activations)
    activations = np.asarray(process.activations(innovations, scene.size[1]))
    spectra = atoms if basis is None else basis @ atoms
    information = (
        problem.weight * problem.observed / (spectra @ activations + problem.known_noise + noise) ** 2
    )

    if process.atoms is None:
        by_feature = information if basis is None else basis.T**2 @ information
        precision = (
            NEPERS**2 * atoms**2 * (by_feature @ activations.T**2) + priors.moments(model.atom_db)[1] ** -2
        )
        parts["atom_db"] = (10 * np.log10(atoms), precision)
    parts["innovations"] = (
        innovations,
        _innovation_precision(process, activations**2 * (spectra.T**2 @ information)),
    )
    if isinstance(model, ISTNMF) and model.infers_noise:
        parts |= _background(model, scene, spectra @ activations, information)
    elif model.noise == "coloured":
        drift = drift_prior(scene, model.noise_db)
        parts["noise_innovations"] = (
            0 * drift.spread,
            _innovation_precision(drift, drift.atoms.T**2 @ information),
        )
    elif scene.noise is None:
        noise_db = 10 * np.log10(max(float(noise), 1e-7) * scene.frames.level)
        parts["noise_db"] = (
            noise_db,
            NEPERS**2 * noise**2 * information.sum() + priors.moments(model.noise_db)[1] ** -2,
        )
    return parts


def _background(
    model: ISTNMF,
    scene: Scene,
    signal: Float[np.ndarray, "frequency frames"],
    information: Float[np.ndarray, "frequency frames"],
) -> dict[str, tuple[Any, Any]]:
    """The channel and the inferred noise start at the centres of their priors."""
    prior, curves = noise_prior(scene, model.noise), colour_curves(scene.frames.transform.frequencies)
    precisions = {"colour": 1 + curves.T**2 @ np.sum(signal**2 * information, axis=1)}
    if not scene.frames.background.known:  # type: ignore[union-attr]
        of_noise = prior.centre[:, None] ** 2 * information
        precisions |= {
            "noise_curve": 1 + prior.curves.T**2 @ of_noise.sum(axis=1),
            "noise_detail": 1 + prior.fine**2 * of_noise.sum(axis=1),
            "noise_unrest": np.array(1.0 + scene.size[1]),
            "noise_innovations": _innovation_precision(prior.drift, prior.bands.T**2 @ of_noise),
            "event_shapes": np.full((prior.bands.shape[1], len(prior.events.mean)), 10.0),
            "event_innovations": np.full(prior.events.spread.shape, 2.0),
        }
    return {name: (0 * precision, precision) for name, precision in precisions.items()}


def _innovation_precision(
    process: ActivationPrior, information: Float[np.ndarray, "components frames"]
) -> Float[np.ndarray, "factors terms"]:
    return 1 + process.spread**2 * (process.mixing.T**2 @ information.mean(axis=1))[:, None]


def _assemble(parts: dict[str, tuple[Any, Any]], init: Values) -> Start:
    values = {name: init.get(name, value) for name, (value, _) in parts.items()}
    return Start(values, {name: precision for name, (_, precision) in parts.items()})
