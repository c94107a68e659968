"""The commands demo, models, compare, fit and reproduce."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

from .. import evaluation, inference
from ..audio import Clip, InputError, load, read_gaps, resample
from ..audio.files import header
from ..evaluation import demo as demonstration
from ..evaluation.comparison.cross_validation import Contest, seeds
from ..evaluation.comparison.entries import Trial
from ..evaluation.comparison.ranking import conclusion, ranked, readable
from ..evaluation.papers import experiments
from ..evaluation.reporting import QUALITY
from ..inference.fitting import point_methods
from ..inference.progress import duration
from ..models import GTF, ZOO, Model
from ..tasks import Workers
from . import outputs, specs
from .printing import Outcome, say

_RATE = 16000
_SECONDS_TO_DRAW = (5, 40)  # for each second of sound, by a default method on two cores
_LONG_SECONDS = 480
_MOST_SAMPLES = {"compare": 80 * _RATE, "fit": 600 * _RATE}
_DEFAULT_MODELS = {
    "loo": ["gtf:bands=8", "gtf:bands=16@svi", "gtf:bands=40,bank=fixed@svi"],
    "blocks": ["gtf", "is-nmf", "is-tnmf", "gtf-tnmf"],
    "evidence": ["gtf:bands=1/2/3/4"],
}


def demo(options: Namespace) -> Outcome:
    *tables, restoration, files = demonstration.run(options.output, options.seed, say)
    banks, family, mixture = map(_comparison, tables)
    quality = "\n".join(
        f"{task.capitalize()}: {QUALITY.format(**scores)}" for task, scores in restoration.items()
    )
    text = "\n\n".join(
        [family.text, banks.text, mixture.text, quality, f"Wrote {', '.join(map(str, files))}"]
    )
    more = {"family": family.record["models"], "mixture": mixture.record["models"]}
    return Outcome(text, banks.record | more | {"restoration": restoration, "files": files})


def compare(options: Namespace) -> Outcome:
    contest, score = _contest(options)
    repeats = seeds(options.seed, options.repeats)
    kinds = {model.multichannel for grid in contest.grids.values() for model in grid}  # type: ignore[attr-defined]
    if len(kinds) > 1:
        raise InputError(
            "Models of a mixture predict every channel and the others their average, so they cannot be "
            "compared. Name models of one kind."
        )
    clip, trials = _recording(options, mono=not kinds.pop()), []
    each = [(model, contest.methods[name]) for name, grid in contest.grids.items() for model in grid]
    _foretell(clip, each * options.repeats)
    for seed in repeats:
        fits = contest.fits(evaluation.hide_blocks(clip, seed=seed) if score == "blocks" else clip, seed, say)
        say("Comparing the fits")
        trials.append(contest.trial(fits, score))
    table = ranked(trials)
    if options.report:
        evaluation.report(fits, options.report, table=table, title=f"Models of {clip.name}")
        say(f"Wrote {options.report}")
    return _comparison(table)._replace(share=[one.record() for one in trials])


def pool_comparisons(shares: list[Any]) -> Outcome:
    """One table for all the files that `compare` has done."""
    table = ranked([Trial.of(record) for share in shares for record in share])
    text, record, *_ = _comparison(table)
    return Outcome(f"Pooled over {table.attrs['clips']} recordings:\n{text}", {"pooled": record["models"]})


def _contest(options: Namespace) -> tuple[Contest, str]:
    """The models that the options name, and the score to rank them by."""
    plain = options.score is None and options.repeats == 1
    usual = "loo" if plain and options.method and not options.gaps else "blocks"
    names = options.models or _DEFAULT_MODELS[options.score or usual]
    if options.method and not options.models:
        names = [name.partition("@")[0] for name in names]
    if options.score in (
        "loo",
        "evidence",
    ):  # nothing is hidden from a choice, so each member has its own row
        if options.repeats > 1:
            raise InputError(
                f"--repeats hides other blocks each time, and --score {options.score} hides none."
            )
        names = [member for name in names for member in specs.grid(name)]
    parsed = {
        name: [specs.parse(member, options.method, options.params) for member in specs.grid(name)]
        for name in names
    }
    grids = {name: [model for model, _ in own] for name, own in parsed.items()}
    contest = Contest(grids, {name: _named(*own[0]) for name, own in parsed.items()}, _settings(options))
    # Only hidden blocks can score a model of the spectrogram.
    single_banks = all(len(grid) == 1 and isinstance(grid[0], GTF) for grid in grids.values())
    return contest, options.score or ("loo" if plain and single_banks else "blocks")


def fit(options: Namespace) -> Outcome:
    model, method = specs.parse(options.model, options.method, options.params)
    clip = _recording(options, not model.multichannel)
    _foretell(clip, [(model, method)])
    say(f"Fitting {model!r} by {method}")
    posterior = inference.fit(model, clip, _named(model, method), seed=options.seed, **_settings(options))
    posterior.save(options.output)
    if options.report:
        evaluation.report(posterior, options.report, title=f"A model of {options.input.name}")
    table = posterior.summary(max_rows=60).to_string(float_format="{:.5g}".format)
    record = {
        "file": options.output,
        "model": posterior.label,
        "method": posterior.method,
        "r_hat_max": posterior.r_hat_max,
        "seconds": posterior.seconds,
        "warnings": posterior.warnings,
        "estimate": {name: value for name, value in posterior.estimate.items() if value.ndim < 2},
    }
    return Outcome(f"{posterior.headline}\n{table}\nWrote {options.output}", record)


def models(options: Namespace) -> Outcome:
    rows: list[dict[str, Any]] = [
        {
            "name": name,
            "class": kind.__name__,
            "methods": kind.methods,
            "presets": list(kind.presets),
            "summary": str(kind.__doc__).splitlines()[0],
        }
        for name, kind in ZOO.items()
    ]
    lines = [f"{row['name']:<19}{', '.join(row['methods'])}\n{'':<19}{row['summary']}" for row in rows]
    return Outcome("\n".join([*lines, "", "The first method is the default of `fit`."]), {"models": rows})


def reproduce(options: Namespace) -> Outcome:
    folder = options.output or Path(f"reproduce-{options.name}")
    workers = Workers(options.jobs, options.scheduler)
    setup = experiments.Experiment(options.name, options.data, options.quick, options.seed, workers, say)
    tables, files = experiments.run(setup, folder)
    text = [
        f"{name}\n" + table.to_string(index=False, float_format="{:.2f}".format, na_rep="-")
        for name, table in tables.items()
    ]
    record = {name: table.to_dict("records") for name, table in tables.items()}
    return Outcome("\n\n".join([*text, f"Wrote {', '.join(map(str, files))}"]), record | {"files": files})


def _recording(options: Namespace, mono: bool = True) -> Clip:
    """The part of the input that the options choose."""
    outputs.check(options)
    (start, end), most = specs.stretch(options), _MOST_SAMPLES[options.command]

    def check(seconds: float, rate: int) -> None:
        if seconds * rate > most:
            raise InputError(
                f"{options.input} lasts {seconds:.0f} s, and {options.command} takes up to "
                f"{most / rate:.0f} s. Choose a part with --start and --duration."
            )

    seconds, rate = header(options.input)
    check(min(seconds, end or seconds) - start, options.rate or min(rate, _RATE))
    gaps = read_gaps(options.gaps) if options.gaps else ()
    clip = load(options.input, gaps=gaps, track=options.track).cut(start, end)
    rate = min(clip.rate, _RATE) if options.rate is None else options.rate
    check(clip.duration, rate)
    if mono and clip.channels > 1:
        say(f"Mixing {clip.channels} channels to one")
    if rate != clip.rate:
        say(f"Resampling from {clip.rate} Hz to {rate} Hz; --rate {clip.rate} would keep the whole band")
    return resample(clip.mono() if mono else clip, rate)


def _foretell(clip: Clip, fits: list[tuple[Any, str | None]]) -> None:
    """The search for a start can itself take minutes, and only then is the pace of a sampler known."""
    count = sum((method or model.methods[0]) not in point_methods(model) for model, method in fits)
    least, most = (count * clip.duration * cost for cost in _SECONDS_TO_DRAW)
    if most > _LONG_SECONDS:
        say(f"This may take {duration(least)} to {duration(most)}. --start and --duration choose a part.")


def _named(model: Model, method: str) -> str | None:
    """The default is not named, since `fit` then chooses the number of runs as well."""
    return None if method == model.methods[0] else method


def _settings(options: Namespace) -> dict[str, Any]:
    settings = {name: getattr(options, name) for name in ("chains", "runs", "draws", "warmup", "steps")}
    return settings | ({} if options.noise_sd is None else {"noise_sd": options.noise_sd})


def _comparison(table: pd.DataFrame) -> Outcome:
    grid = readable(table).to_string(index_names=False)
    notes = [f"  {name}: {warning}" for name, warning in table["warning"].items() if warning]
    text = "\n".join([grid, "", conclusion(table), *notes])
    return Outcome(text, {"score": table.attrs["score"], "models": table.reset_index().to_dict("records")})
