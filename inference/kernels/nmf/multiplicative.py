"""Multiplicative updates for Itakura-Saito NMF."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import gammaln

from ...core.gamma import Prior


class Factors(NamedTuple):
    atoms: Float[np.ndarray, "features components"]
    activations: Float[np.ndarray, "components frames"]
    noise_variance: Float[np.ndarray, ""]  # of the white noise that is inferred; zero if there is none


class Problem(NamedTuple):
    """A spectrogram, with the inverse-gamma prior of each of the `Factors`. A factor with no prior is held."""

    power: Float[np.ndarray, "frequency frames"]
    observed: Bool[np.ndarray, "frames"]
    weight: float
    known_noise: Float[np.ndarray, "#frequency 1"]
    priors: dict[str, Prior]

    def holding(self, names: Collection[str]) -> "Problem":
        return self._replace(priors={name: one for name, one in self.priors.items() if name not in names})


def flat(*names: str) -> dict[str, Prior]:
    """Next to no prior for these factors, for maximum likelihood."""
    return dict.fromkeys(names, Prior(-1.0, 1e-14))


def first_guess(
    problem: Problem, atoms: Float[np.ndarray, "features components"], basis: np.ndarray | None = None
) -> Factors:
    """Activations that give each frame its power, shared equally."""
    spectra = atoms if basis is None else basis @ atoms
    activations = np.outer(1 / (len(atoms.T) * spectra.mean(axis=0) + 1e-12), problem.power.mean(axis=0))
    noise = (
        np.quantile(problem.power[:, problem.observed], 0.1) if "noise_variance" in problem.priors else 0.0
    )
    return Factors(atoms, activations, np.array(noise))


def seed_atoms(
    power: Float[np.ndarray, "features frames"], count: int, seed: int = 0
) -> Float[np.ndarray, "features count"]:
    """Frames picked at random, loud ones more often, each blended with the mean spectrum."""
    generator, loudness = np.random.default_rng(seed), np.sqrt(power.sum(axis=0))
    picked = power[
        :, generator.choice(len(loudness), count, count > len(loudness), loudness / loudness.sum())
    ]
    average = power.mean(axis=1, keepdims=True)
    return picked / picked.mean(axis=0) + 0.1 * average / average.mean() * generator.uniform(
        0.5, 1.5, picked.shape
    )


def update(
    problem: Problem, factors: Factors, basis: Float[np.ndarray, "frequency features"] | None = None
) -> Factors:
    """One step of each factor in turn. Each minimises a bound that touches the objective, so none lowers it.

    With a `basis`, the spectrogram is `basis @ atoms @ activations`.
    """
    atoms, activations, noise = factors
    weights = problem.weight * problem.observed

    def pulls(spectra: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        precision = 1 / (spectra @ activations + (problem.known_noise + noise))
        down = weights * precision
        return down * problem.power * precision, down

    def solve(value: np.ndarray, up: np.ndarray, down: np.ndarray, name: str) -> np.ndarray:
        """The minimum of (value² up + scale) / x + down·x + (shape + 1) log x."""
        shape, scale = problem.priors[name]
        inverse, half = value**2 * up + scale, (shape + 1) / 2
        return inverse / (half + np.sqrt(half**2 + inverse * down) + 1e-12)

    spectra = atoms if basis is None else basis @ atoms
    up, down = (spectra.T @ pull for pull in pulls(spectra))
    activations = solve(activations, up, down, "activations")
    if "atoms" in problem.priors:
        up, down = (
            pull @ activations.T if basis is None else basis.T @ (pull @ activations.T)
            for pull in pulls(spectra)
        )
        atoms = solve(atoms, up, down, "atoms")
    if "noise_variance" in problem.priors:
        up, down = (pull.sum() for pull in pulls(atoms if basis is None else basis @ atoms))
        noise = solve(noise, up, down, "noise_variance")
    return Factors(atoms, activations, noise)


def iterate(problem: Problem, factors: Factors, steps: int, basis: np.ndarray | None = None) -> Factors:
    for _ in range(steps):
        factors = update(problem, factors, basis)
    return factors


def log_density(problem: Problem, factors: Factors) -> float:
    """The log density of `ISNMF`'s program."""
    weight, power = problem.weight, problem.power[:, problem.observed]
    variance = (
        factors.atoms @ factors.activations[:, problem.observed]
        + problem.known_noise
        + factors.noise_variance
    )
    ratio = weight * power / variance
    total = np.sum(weight * np.log(ratio) - ratio - np.log(power) - gammaln(weight))
    for name, (shape, scale) in problem.priors.items():
        value = getattr(factors, name)
        total += np.sum(shape * np.log(scale) - gammaln(shape) - (shape + 1) * np.log(value) - scale / value)
    return float(total)
