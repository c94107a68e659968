"""From a method's result to a posterior, and from a posterior to a longer one."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ...audio import Clip, InputError
from ...models.parts.base import Model
from ..core import arguments, identified, masks, retention
from ..core.averaging import in_double_precision
from ..core.program import LogDensityCheck, Program, Values
from ..core.reading import Reading
from ..core.result import Result
from ..methods import sampling
from ..methods.table import METHODS, described
from . import labels, signal, verdict
from .convergence import Convergence
from .record import Record

Fit = TypeVar("Fit", bound=Record)


class Checked(NamedTuple):
    """A result with its exchangeable members in order, and if it is of chains, how they have mixed."""

    result: Result
    assessment: verdict.Assessment | None

    @property
    def final(self) -> bool:
        return self.assessment is None or self.assessment.final


def check(program: Program, result: Result, subject: str, relabel: bool = True) -> Checked:
    """`subject` names the fit in an error."""
    values = {name: result.values[name] for name in program.sites if name in result.values}
    subsets = {name: value for name, value in result.values.items() if name not in values}
    names, values = (
        [name for name in program.names("latent") if name in values] + list(subsets),
        values | subsets,
    )
    if not all(np.isfinite(values[name]).all() for name in names):
        raise InputError(f"{subject} gave values that are not finite. Check the data and the priors.")
    chained = result.kind in ("mcmc", "unadjusted")
    if relabel:
        values = _relabelled(program, values, align=chained or result.runs > 1)
    if not chained:
        return Checked(replace(result, values=values), None)
    assessment = verdict.assess(
        {name: values[name] for name in names},
        result.identified,
        result.stats,
        result.runs,
        many_modes=getattr(program.model, "many_modes", False),
        rough=bool(np.any(result.stats.get("diverging", False))),
    )
    return Checked(replace(result, values=values), assessment)


def assemble(
    kind: type[Fit],
    program: Program,
    checked: Checked,
    label: str,
    method: Any,
    seed: int,
    notes: tuple[str, ...],
) -> Fit:
    (result, assessment), entry, convergence = checked, described(method), None
    values, notes = result.values, notes + result.warnings
    if isinstance(program.model, Model) and isinstance(program.data, Clip):
        notes += program.model.cautions(_medians(values), *program.arguments)
    if assessment is not None:
        convergence = Convergence.of(assessment.sites, result.stats)
        notes += () if entry.closed_form else assessment.problems
        notes += verdict.divergence_warnings(convergence.divergences)
        holds = isinstance(method, str) and entry.general
        notes += tuple(
            verdict.unmoved(name, holds and program.sites[name].discrete) for name in result.unmoved
        )
    basis = result.basis or values
    first = {name: in_double_precision(basis[name][0, 0]) for name in program.names("latent")}
    program = program.with_density_check(_density_check(program, first, chained=assessment is not None))
    notes += (masks.IGNORED,) * masks.ignores_mask(program, first)
    clean = signal.infer(program, basis)
    if clean is not None and not (np.isfinite(clean.mean).all() and np.isfinite(clean.sd).all()):
        notes += ("The smoother lost precision, and the signal is not finite. Allow the model more noise.",)
    return kind(
        model=program.model,
        data=program.data,
        inputs=program.inputs,
        label=label,
        method=method if isinstance(method, str) else type(method).__name__,
        seed=seed,
        kind=result.kind,
        observed=program.observed(first),
        signal=clean,
        seconds=0.0,
        objective=result.objective,
        stats=result.stats,
        warnings=notes,
        _values=values,
        _dims={name: site.dims for name, site in program.sites.items() if site.kind != "factor"}
        | {name: (f"{name}_element",) for name in values if name not in program.sites},
        _coords=_coordinates(program, values)
        | (identified.coordinates(program) if result.identified else {}),
        _convergence=convergence,
        moments=result.moments,
        marginals=result.marginals,
        _whole=result.basis,
        identified=result.identified,
        _density_check=program.density_check,
        runs=result.runs,
        _checkpoint=result.checkpoint,
    )


def extended(old: Fit, draws: int, kernel: Any, progress: bool | None) -> Fit:
    """The old draws stay as they are, and the new ones take their labels."""
    if (saved := old._checkpoint) is None:
        raise InputError(
            f"This posterior, by {old.method}, holds no chains that could go on. Use fit(..., init=posterior)."
        )
    method = old.method if old.method in METHODS else kernel or saved.kernel
    if method is None or (kernel is not None and type(kernel).__name__ != old.method):
        wanted = (
            "no kernel" if old.method in METHODS else f"kernel={old.method}(...), since a file holds no code"
        )
        raise InputError(f"These chains are by {old.method}. Pass {wanted}.")
    program, notes = arguments.validate_arguments(old.program.verified())
    sampler = described(method).sampler(Reading(program), method, saved.warmup, saved.keywords)  # type: ignore[misc]
    last = {name: in_double_precision(old.basis[name][0, -1]) for name in program.names("latent")}
    more = sampling.resume(sampler, saved, last, draws, list(old.moments), progress)
    more = replace(more, values=_relabelled(program, more.values, align=True, like=old.chains))
    before = Result(
        old.kind, old.chains, old.stats, moments=old.moments, basis=old._whole, identified=old.identified
    )
    whole = retention.joined([before, more], axis=1)
    whole = replace(whole, runs=old.runs, warnings=sampler.warnings(whole.stats))
    checked = check(program, whole, f"{old.label} by {old.method}", relabel=False)
    return assemble(type(old), program, checked, old.label, method, old.seed, notes)


def _relabelled(program: Program, values: Values, align: bool, like: Values | None = None) -> dict[str, Any]:
    plates = program.model.exchangeable() if isinstance(program.model, Model) else {}
    for plate, order_by in plates.items():
        values = labels.relabel_if_exchangeable(program, values, plate, order_by, align, like)
    return dict(values)


def _density_check(program: Program, values: Values, chained: bool) -> LogDensityCheck | None:
    """A model of the zoo cannot change, and needs none."""
    if program.from_the_zoo:
        return None
    densities = program.site_densities(values)
    if chained and (impossible := [name for name, one in densities.items() if not np.isfinite(one)]):
        raise InputError(
            f"The log density of {impossible[0]!r} is {densities[impossible[0]]} where the chains are, so they mean "
            "nothing. Look for a NaN in what the program reads, or for data outside the distribution's support."
        )
    return LogDensityCheck(values, densities)


def _medians(values: Values) -> dict[str, np.ndarray]:
    return {name: np.median(value, axis=(0, 1)) for name, value in values.items()}


def _coordinates(program: Program, values: Values) -> dict[str, Any]:
    """Seconds for time, and whatever the model says of its own dimensions."""
    sizes = {
        dim: size for site in program.sites.values() for dim, size in zip(site.dims, site.shape, strict=True)
    }
    coords = {"time": np.arange(sizes["time"]) / program.rate} if "time" in sizes else {}
    for site in program.sites.values():
        if site.transform is not None:
            coords |= {"frequency": site.transform.frequencies, "frame": site.transform.times}
    if isinstance(program.model, Model) and isinstance(program.data, Clip):
        coords |= program.model.coordinates(_medians(values), *program.arguments)
    return {dim: coord for dim, coord in coords.items() if dim in sizes}
