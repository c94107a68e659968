"""The commands' arguments. Only the standard library is imported, so that --help is instant."""

import argparse
import importlib
import os
import sys
import time
import warnings
from collections.abc import Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

from . import startup

_GAPS = "missing stretches: labels, subtitles, or a table with a start and an end or duration"
_IMPORT_SECONDS = 3  # the most of it that counts as silence, so that bad input still gets only its one line
_SPEC = "NAME[:SETTING=VALUE,...][@METHOD], such as gtf:bands=16@svi"
_FAULTS = ("click", "dropout", "clipping")
_BITS: dict[str, Any] = {
    "type": int,
    "choices": (16, 24, 32),
    "help": "the depth of the audio written; 32 is float (32 for WAV, 24 for FLAC and AIFF)",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a similar flag is added.
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"audiobayes: error: {message}. See `{self.prog} --help`.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status: 0, or 2 for bad input."""
    options, began = _parser().parse_args(arguments), time.monotonic()
    from ..audio import InputError
    from . import printing

    module, function = options.run.split(".")
    try:
        startup.prepare(module, function)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: printing.say(f"Warning: {message}")
            # A lost entry of the cache costs only time, and joblib renews workers that have grown.
            warnings.filterwarnings("ignore", ".*persistent compilation cache|A worker stopped")
            outcome = _run(module, function, options, max(began, time.monotonic() - _IMPORT_SECONDS))
        printing.show(outcome, options.json)
        return outcome.status
    except InputError as error:
        printing.say("audiobayes: error: " + " ".join(str(error).splitlines()))
        return 2
    except MemoryError:
        printing.say("audiobayes: error: There is not enough memory. Use a shorter recording, or fewer jobs.")
        return 2
    except KeyboardInterrupt:
        printing.say("audiobayes: interrupted")
        return 130
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _run(module: str, function: str, options: argparse.Namespace, silent_since: float) -> Any:
    from ..audio.output import guarded, sparing
    from ..inference.progress import working
    from . import batches, outputs

    commands = importlib.import_module(f".{module}", __package__)
    command = getattr(commands, function)
    if hasattr(options, "inputs"):
        pool = getattr(commands, options.pool) if hasattr(options, "pool") else None
        command = partial(batches.run, command, pool=pool)
    with guarded(sparing(outputs.inputs(options))), working(function, None, silent_since):
        return command(options)


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**32):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from 0 to 2**32 - 1")
    return int(text)


def _count(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="audiobayes", description="Fit, compare and apply Bayesian models of audio.")
    parser.add_argument("--version", action="version", version=version("audiobayes"))
    commands = parser.add_subparsers(title="commands", dest="command", metavar="COMMAND", required=True)

    def command(name: str, run: str, summary: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
        sub.set_defaults(run=run)
        sub.add_argument("--seed", type=_seed, default=0, help="the same seed gives the same result (0)")
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        return sub

    demo = command("demo", "modelling.demo", "fit and compare models on bundled speech, and write a report")
    demo.add_argument("-o", "--output", type=Path, default=Path("demo"), metavar="DIR", help="(demo)")

    command("models", "modelling.models", "list the zoo, and the methods that each model takes")

    compare = command("compare", "modelling.compare", "fit several models to recordings and rank them")
    compare.add_argument(
        "--models",
        "--model",
        nargs="+",
        action="extend",
        metavar="MODEL",
        help=f"each {_SPEC}; ar:order=32/128 is a grid",
    )
    compare.add_argument(
        "--score",
        choices=("loo", "blocks", "evidence"),
        help="PSIS-LOO (the default if only GTF models are named), hidden blocks, or the marginal likelihood",
    )
    compare.add_argument("--repeats", type=int, default=1, metavar="N", help="sets of hidden blocks (1)")
    compare.set_defaults(pool="pool_comparisons")
    _add_fit_options(compare)

    fit = command("fit", "modelling.fit", "fit one model to a recording and save the posterior")
    fit.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.nc")
    fit.add_argument("--model", default="gtf", help=f"{_SPEC} (gtf)")
    _add_fit_options(fit)

    denoise = command("denoise", "restoring.denoise", "remove noise; by default its spectrum is inferred")
    _add_restoration_options(
        denoise, "a learned prior for speech, and is-tnmf with a shipped dictionary for music"
    )
    known = denoise.add_mutually_exclusive_group()
    known.add_argument("--noise-sd", type=float, metavar="X", help="the standard deviation of white noise")
    known.add_argument("--noise", type=Path, metavar="FILE", help="a recording of the noise alone")
    denoise.add_argument(
        "--kind",
        choices=("speech", "music", "free"),
        help="the sound to keep (whichever predicts the input best)",
    )
    denoise.add_argument("--limit-db", type=float, metavar="DB", help="turn the noise down by at most this")

    inpaint = command("inpaint", "restoring.inpaint", "fill gaps, and leave every other sample as it is")
    _add_restoration_options(inpaint, "autoregressions and local-gtf, weighed")
    inpaint.add_argument("--gaps", type=Path, metavar="FILE", help=_GAPS)

    repair = command("repair", "restoring.repair", "find clicks, dropouts and clipping, and mend only those")
    _add_audio_options(repair)
    repair.add_argument(
        "--model", help="the autoregression's settings, such as ar:order=48 (ar:floor_db=-65)"
    )
    repair.add_argument("--labels", type=Path, metavar="FILE", help="also write what was found, for Audacity")
    repair.add_argument(
        "--find", nargs="+", choices=_FAULTS, default=list(_FAULTS), help="what to look for (all three)"
    )

    separate = command(
        "separate", "separating.separate", "split a mixture into sources, even more than channels"
    )
    _add_splitting_options(separate, "local-gaussian", "em (the default), vb, gibbs, svi or nuts")
    mixing = separate.add_mutually_exclusive_group(required=True)
    mixing.add_argument(
        "--pan", type=float, nargs="+", metavar="DEG", help="each source's angle: 0 left, 90 right"
    )
    mixing.add_argument(
        "--filters", type=Path, nargs="+", metavar="WAV", help="each source's impulse response"
    )
    mixing.add_argument(
        "--sources", type=_count, metavar="N", help="infer the mixing of this many sources; auto counts them"
    )
    kind = separate.add_mutually_exclusive_group()
    kind.add_argument(
        "--full-rank", action="store_true", default=None, help="with --sources: it is a real room"
    )
    kind.add_argument(
        "--no-full-rank",
        action="store_false",
        dest="full_rank",
        default=None,
        help="with --sources: it is panned (by default a held-out score decides)",
    )

    localize = command(
        "localize", "separating.localize", "find and separate the talkers in a binaural recording"
    )
    _add_splitting_options(localize, "binaural", "em (the default), gibbs, svi or nuts")
    head = localize.add_mutually_exclusive_group()
    head.add_argument(
        "--hrtf", type=Path, metavar="FILE.sofa", help="the head's responses (the bundled KEMAR)"
    )
    head.add_argument("--params", type=Path, metavar="FILE", help="a saved SpicMap")
    localize.add_argument("--sources", type=int, metavar="K", help="how many talkers (chosen by comparison)")
    localize.add_argument(
        "--silence", type=Path, metavar="FILE", help="a recording of the room's noise alone"
    )

    decompose = command(
        "decompose", "separating.decompose", "track harmonics and formants, fill holes, select a voice"
    )
    add = decompose.add_argument
    point = {"type": float, "nargs": 2, "action": "append", "metavar": ("SECONDS", "HZ")}
    _add_inputs(decompose, "folder")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="for layers.nc and layers.png")
    add("--select", help="a bin of the voice to write as chosen.wav; may be repeated", **point)  # type: ignore[arg-type]
    add("--exclude", help="a bin of another voice; may be repeated", **point)  # type: ignore[arg-type]
    add(
        "--missing",
        type=float,
        nargs=4,
        action="append",
        metavar=("START", "END", "LOW", "HIGH"),
        help="a hole to fill",
    )
    add("--gaps", type=Path, metavar="FILE", help=_GAPS)
    add("--bits", **_BITS)
    add("--model", help=f"{_SPEC} (deformation:layers=2,initial_states=4)")
    add("--method", help="bp")

    recognize = command("recognize", "recognizing.recognize", "name the instrument of each note")
    _add_inputs(recognize, "nothing")
    add = recognize.add_argument
    add("--pitches", nargs="+", metavar="PITCH", help="MIDI numbers, or names such as C4 and Bb3 (estimated)")
    add("--notes", type=int, metavar="N", help="how many pitches to estimate, in the first chord")
    add("--params", type=Path, metavar="FILE", help="from `train instruments` (ten of the orchestra)")
    add("--start", type=float, default=0.0, metavar="SECONDS", help="skip this much")
    add("--duration", type=float, metavar="SECONDS", help="use only this much")
    add("--mask", default="posterior", help="which bands to trust: posterior, smoothness or all (posterior)")
    add("--full-marginalisation", action="store_true", help="drop obscured bands, and do not bound them")
    add("--no-pitch-prior", action="store_true", help="ignore the instruments' ranges")
    add("--no-dynamics", action="store_true", help="ignore how notes begin")
    add("--distinct", action="store_true", help="no instrument plays two notes")

    train = command("train", "restoring.train", "learn parameters for --params from clean recordings")
    train.add_argument("kind", choices=("speech", "instruments"))
    train.add_argument(
        "files",
        type=Path,
        nargs="+",
        metavar="FILE",
        help="speech: files or folders; instruments: folders of <instrument>/<pitch>[_tag].<ext>",
    )
    train.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.nc")
    train.add_argument("--model", help=f"{_SPEC} (is-tnmf:components=128, or timbre)")
    train.add_argument(
        "--method", help="speech: em for is-tnmf, or mu, map or kalman; instruments: exact, svi, nuts or map"
    )
    train.add_argument("--steps", type=int, metavar="N", help="rounds of EM (40), or optimiser steps")

    for task in (inpaint, separate, localize, decompose, recognize, train):
        task.add_argument(
            "--no-corrections",
            dest="corrections",
            action="store_false",
            help="leave out the task's tuned corrections",
        )

    reproduce = command("reproduce", "modelling.reproduce", "repeat a paper's experiment, beside its figures")
    reproduce.add_argument(
        "name",
        choices=("denoising", "inpainting", "sqam", "separation", "binaural", "deformation", "recognition"),
    )
    reproduce.add_argument(
        "--data",
        type=Path,
        metavar="DIR",
        help="holds speech/<speaker>/<files> and so on (the bundled recordings)",
    )
    reproduce.add_argument("--quick", action="store_true", help="a small run, to see it work")
    reproduce.add_argument("-o", "--output", type=Path, metavar="DIR", help="(reproduce-NAME)")
    _add_worker_options(reproduce)
    return parser


def _add_inputs(parser: argparse.ArgumentParser, writes: str) -> None:
    """`writes` is what -o names for one input. For several, every output names a folder."""
    parser.add_argument(
        "inputs", type=Path, nargs="+", metavar="IN", help="an audio file; or several, or folders"
    )
    parser.add_argument("--track", type=int, metavar="N", help="which audio track, from 1 (the default one)")
    parser.set_defaults(writes=writes)
    _add_worker_options(parser)


def _add_worker_options(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--jobs", type=int, default=1, metavar="N", help="local processes (1)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a running Dask scheduler")


def _add_splitting_options(parser: argparse.ArgumentParser, default: str, methods: str) -> None:
    add = parser.add_argument
    _add_inputs(parser, "folder")
    add("-o", "--output", type=Path, required=True, metavar="DIR", help="for source_1.wav and so on")
    add(
        "--sd",
        type=Path,
        metavar="FILE",
        help="also write the standard deviation of each source's channels in turn",
    )
    add("--bits", **_BITS)
    add("--model", help=f"{_SPEC} ({default})")
    add("--method", help=methods)


def _add_audio_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_inputs(parser, "audio")
    add("-o", "--output", type=Path, required=True, metavar="OUT", help="the posterior mean")
    add("--sd", type=Path, metavar="FILE", help="also write each sample's standard deviation, as float WAV")
    add("--bits", **_BITS)


def _add_restoration_options(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument
    _add_audio_options(parser)
    add("--model", help=f"{_SPEC} ({default})")
    add("--method", help="one of the model's methods")
    add("--params", type=Path, metavar="FILE", help="a dictionary from `train`")


def _add_fit_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    _add_inputs(parser, "netcdf")
    add("--method", help="for models that name none; `audiobayes models` lists them")
    add("--params", type=Path, metavar="FILE", help="a dictionary from `train`, for the models")
    add("--report", type=Path, metavar="FILE", help="also write an HTML report")
    add("--start", type=float, default=0.0, metavar="SECONDS", help="skip this much")
    add("--duration", type=float, metavar="SECONDS", help="use only this much")
    add("--rate", type=int, metavar="HZ", help="resample to this rate (16000, or the file's if lower)")
    add("--gaps", type=Path, metavar="FILE", help=_GAPS)
    add("--noise-sd", type=float, metavar="X", help="the standard deviation of the noise, if known")
    add("--chains", type=int, metavar="N", help="Markov chains (4)")
    add("--runs", type=int, metavar="N", help="independent searches to pool, each with its chains")
    add("--draws", type=int, metavar="N", help="draws kept from each chain (go on until the checks pass)")
    add("--warmup", type=int, metavar="N", help="steps discarded from each chain")
    add("--steps", type=int, metavar="N", help="the most steps of a chain or an optimiser")
