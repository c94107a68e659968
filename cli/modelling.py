"""The commands demo, compare and fit."""

from argparse import Namespace

import pandas as pd

from .. import evaluation, inference
from ..audio import Clip, InputError, load, read_gaps, resample
from ..audio.errors import finite_number
from ..audio.output import check_output
from ..evaluation import demo as demonstration
from ..evaluation.reporting import verdict
from ..models import Model
from . import specs
from .printing import Outcome, say

_RATE = 16000
_MOST_SAMPLES = {"compare": 80 * _RATE, "fit": 600 * _RATE}
_FIXED = "gtf:bands=40,bank=fixed"
_DEFAULT_MODELS = {
    "loo": ["gtf:bands=8@nuts", "gtf:bands=16@svi", "gtf:bands=16@kalman", f"{_FIXED}@map"],
    # Gaps call for the Kalman likelihood, under which NUTS takes minutes.
    "blocks": ["gtf:bands=8@svi", "gtf:bands=16@kalman", f"{_FIXED}@kalman"],
}


def demo(options: Namespace) -> Outcome:
    table, restoration, files = demonstration.run(options.output, options.seed, say)
    text, record = _comparison(table)
    summary = (
        "Restoration: SNR from {input_snr_db:.1f} dB to {output_snr_db:.1f} dB; "
        "the 90% intervals cover {coverage_90:.0%} of the clean samples."
    ).format(**restoration)
    text = f"{text}\n\n{summary}\nWrote {', '.join(map(str, files))}"
    return Outcome(text, record | {"restoration": restoration, "files": files})


def compare(options: Namespace) -> Outcome:
    names = options.models or _DEFAULT_MODELS["blocks" if options.gaps else options.score]
    if options.method and not options.models:
        names = [name.partition("@")[0] for name in names]
    models = {name: specs.parse(name, options.method) for name in names}
    clip = _recording(options)
    if options.score == "blocks":
        clip = evaluation.hide_blocks(clip, seed=options.seed)
    fits = {name: _fit(model, method, clip, options) for name, (model, method) in models.items()}
    say("Comparing the fits")
    table = evaluation.compare(fits, options.score)
    if options.report:
        evaluation.report(fits, options.report, table=table, title=f"Models of {clip.name}")
        say(f"Wrote {options.report}")
    return _comparison(table)


def fit(options: Namespace) -> Outcome:
    model, method = specs.parse(options.model, options.method)
    check_output(options.output, filter(None, [options.input, options.gaps]))
    if options.report and options.report.resolve() == options.output.resolve():
        raise InputError(f"The posterior and the report would both be {options.output}. Give two names.")
    posterior = _fit(model, method, _recording(options), options)
    posterior.save(options.output)
    if options.report:
        evaluation.report(posterior, options.report, title=f"A model of {options.input.name}")
    table = posterior.summary().to_string(max_rows=60, float_format="{:.5g}".format)
    record = {
        "file": options.output,
        "model": posterior.label,
        "method": posterior.method,
        "r_hat_max": posterior.r_hat_max,
        "seconds": posterior.seconds,
        "warnings": posterior.warnings,
        "estimate": posterior.estimate,
    }
    return Outcome(f"{posterior._headline()}\n{table}\nWrote {options.output}", record)


def _recording(options: Namespace) -> Clip:
    """The part of the input that the options choose, in mono."""
    if options.report:
        check_output(options.report, filter(None, [options.input, options.gaps]))
    clip = load(options.input)
    if options.gaps:
        clip = clip.with_gaps(read_gaps(options.gaps))
    start = finite_number("--start", options.start)
    end = None if options.duration is None else start + finite_number("--duration", options.duration, above=0)
    clip = clip.cut(start, end)
    rate = min(clip.rate, _RATE) if options.rate is None else options.rate
    if clip.duration * rate > (most := _MOST_SAMPLES[options.command]):
        raise InputError(
            f"{options.input} lasts {clip.duration:.0f} s, and {options.command} takes up to "
            f"{most / rate:.0f} s. Choose a part with --start and --duration."
        )
    if clip.channels > 1:
        say(f"Averaging {clip.channels} channels")
    if rate != clip.rate:
        say(f"Resampling from {clip.rate} Hz to {rate} Hz; --rate {clip.rate} would keep the whole band")
    return resample(clip.mono(), rate)


def _fit(model: Model, method: str, clip: Clip, options: Namespace) -> inference.Posterior:
    say(f"Fitting {model!r} by {method}")
    settings = {name: getattr(options, name) for name in ("seed", "chains", "draws", "warmup", "steps")}
    if options.noise_sd is not None:
        settings["noise_sd"] = options.noise_sd
    return inference.fit(model, clip, method, **settings)


def _comparison(table: pd.DataFrame) -> Outcome:
    digits = {"elpd": 0, "se": 0, "elpd_diff": 0, "diff_se": 0, "r_hat_max": 3, "seconds": 1}
    formats = {column: f"{{:.{places}f}}".format for column, places in digits.items()}
    grid = table[["method", *digits]].to_string(formatters=formats, na_rep="-", index_names=False)
    notes = [f"  {name}: {warning}" for name, warning in table["warning"].items() if warning]
    text = "\n".join([grid, "", verdict(table), *notes])
    return Outcome(text, {"score": table.attrs["score"], "models": table.reset_index().to_dict("records")})
