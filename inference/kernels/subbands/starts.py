"""Where a fit of `GTF` or `LocalGTF` begins."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import expit, logit
from threadpoolctl import threadpool_limits

from ....audio import InputError
from ....models import GTF, GTFTNMF, LocalGTF
from ....models.features.periodogram import pooled_periodogram
from ....models.features.recording import known_noise_variance, waveform
from ....models.parts import priors
from ...core.hooks import start, variant
from ...core.program import Values
from ...core.reading import Reading
from ...core.target import Start, Target
from ...methods.optimise import climbed, rescaled
from . import spectral_start


@start.register
def _(model: GTF, reading: Reading, init: Values) -> Start:
    (data,), inputs = reading.program.arguments, reading.program.inputs
    seen = waveform(data, None, None, model.reference_db)
    periodogram = pooled_periodogram(data, float(seen.offset))
    normals = [
        model.frequency_prior(data.rate).base_dist,
        priors.log_normal(model.bandwidth_hz).base_dist,
        priors.normal(model.level_db, seen.level_db),
        priors.normal(model.noise_db, seen.level_db),
    ]
    mean, sd = np.array([[float(normal.loc), float(normal.scale)] for normal in normals]).T
    if (noise_sd := inputs.get("noise_sd")) is not None:
        mean[3], sd[3] = 10 * np.log10(known_noise_variance(noise_sd, len(data)).mean()), 0.0
    if model.bank == "fixed":
        sd[:2] = 0.0
    problem = spectral_start.Problem(periodogram, mean[:3, None], sd[:3, None], mean[3], sd[3])

    with threadpool_limits(1):  # threads slow these small products down
        if model.bank == "fixed":
            found = _fit_levels(problem, *model.fixed_bank(data.rate))
        elif reading.seed:
            found = _searched_afresh(problem, model.bands, reading.seed)
        else:
            found = spectral_start.search(problem, model.bands)
        if init:
            found = _refine_from(init, found, problem)
    values: dict[str, Any] = {
        "frequency_hz": data.rate / 2 * expit(found.bands[0]),
        "bandwidth_hz": np.exp(found.bands[1]),
        "level_db": found.bands[2],
    }
    if model.bank == "fixed":
        values = {"level_db": values["level_db"]}
    if noise_sd is not None:
        return Start(values, found.precision)
    if model.noise_knots == 1:
        return Start(values | {"noise_db": found.noise_db}, found.precision)
    knots = np.full(model.noise_knots, found.noise_db)
    return Start(values | {"noise_db": knots}, _share_last(found.precision, model.noise_knots, sd[3]))


@start.register
def _(model: LocalGTF, reading: Reading, init: Values) -> Start:
    """Its priors are centred on a search already, so this only climbs from them and measures the curvature."""
    target = Target(reading.program).at(Start({}), init, jax.random.key(reading.seed))
    target = rescaled(climbed(rescaled(target, rounds=2), False), rounds=2)
    found = target.describe(np.zeros((1, target.size)))
    precisions = target.named(np.maximum(target.scale**-2, 1.0))  # which the priors alone would give
    return Start({name: found[name][0] for name in target.shapes}, jax.device_get(precisions))


def _searched_afresh(problem: spectral_start.Problem, count: int, seed: int) -> spectral_start.Solution:
    """The search has no chance in it, so another run makes it in a periodogram that the same spectrum could give."""
    data = problem.data
    weight = np.maximum(data.weight, 1.0)
    replica = data._replace(power=data.power * np.random.default_rng(seed).gamma(weight) / weight)
    found = spectral_start.search(problem._replace(data=replica), count)
    return spectral_start.refine(problem, found.bands, found.noise_db)


def _fit_levels(
    problem: spectral_start.Problem,
    frequency_hz: Float[np.ndarray, "bands"],
    bandwidth_hz: Float[np.ndarray, "bands"],
) -> spectral_start.Solution:
    data = problem.data
    local_power = np.interp(2 * np.pi * frequency_hz / data.rate, data.omega, data.power)
    level_db = 10 * np.log10((local_power + 1e-6 * data.power.mean()) * np.pi * bandwidth_hz / data.rate)
    bands = np.stack([logit(2 * frequency_hz / data.rate), np.log(bandwidth_hz), level_db])
    return spectral_start.refine(problem, bands, problem.noise_mean)


def _refine_from(
    init: Values, found: spectral_start.Solution, problem: spectral_start.Problem
) -> spectral_start.Solution:
    bands = found.bands.copy()
    rows: dict[str, Any] = {
        "frequency_hz": lambda hz: logit(2 * hz / problem.data.rate),
        "bandwidth_hz": np.log,
        "level_db": np.asarray,
    }
    for row, (name, unconstrain) in enumerate(rows.items()):
        if name in init:
            with np.errstate(all="ignore"):
                bands[row] = unconstrain(init[name])
            if not np.isfinite(bands[row]).all():
                raise InputError(f"The starting value of {name!r} is outside its prior. Pass a valid init.")
    return spectral_start.refine(problem, bands, float(np.mean(init.get("noise_db", found.noise_db))))


def _share_last(
    precision: Float[np.ndarray, "size size"], count: int, prior_sd: float
) -> Float[np.ndarray, "more more"]:
    """Split the last parameter into `count`, each of which sees an equal share of the data."""
    index = np.minimum(np.arange(len(precision) - 1 + count), len(precision) - 1)
    shared = precision[np.ix_(index, index)]
    shared[-count:] /= count
    shared[:, -count:] /= count
    shared[-count:, -count:] = np.eye(count) * (precision[-1, -1] / count + prior_sd**-2)
    return shared


@variant.register
def _(model: GTF | GTFTNMF, method: str) -> GTF | GTFTNMF:
    return replace(model, likelihood="kalman") if method == "kalman" else model
