"""Running a command on one recording or on many, with outputs that appear together or not at all."""

import warnings
from argparse import Namespace
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..audio import InputError
from ..audio.encoding import WRITABLE
from ..audio.files import listing
from ..audio.output import all_or_none, check_output, guarded, sparing
from ..inference import caching
from ..inference.progress import hidden
from ..tasks import Workers
from . import ledger, outputs
from .printing import Outcome, plain, say

Command = Callable[[Namespace], Outcome]
_NOT_SETTINGS = {"inputs", "jobs", "scheduler", "json"}
_GAP_SUFFIXES = (".txt", ".csv", ".tsv", ".srt", ".vtt")


def run(command: Command, options: Namespace, pool: Callable[[list[Any]], Outcome] | None = None) -> Outcome:
    """`pool` makes one result of the files' shares, with which a batch then ends."""
    workers = Workers(options.jobs, options.scheduler)
    if len(options.inputs) == 1 and not options.inputs[0].is_dir():
        with all_or_none():
            return command(Namespace(**vars(options), input=options.inputs[0]))
    jobs, others = _jobs(options, remembered=pool is not None)
    done = (ledger.Entry(job).result() for job in jobs)
    rows = {
        index: row | {"status": "skipped", "text": ""} for index, row in enumerate(done) if row is not None
    }
    waiting = [index for index in range(len(jobs)) if index not in rows]
    results = workers.map(partial(_one, command), [jobs[index] for index in waiting], "files", died=_died)
    for index, row in zip(waiting, results, strict=True):
        rows[index] = row
        for text in row["warnings"]:
            say(f"Warning: {row['input']}: {text}")
        if row["status"] == "failed":
            say(f"audiobayes: error: {row['error']}")
    ordered = [rows[index] for index in range(len(jobs))]
    counts = Counter(row["status"] for row in rows.values())
    lines = [
        f"{row['input']}: {row['status']}" + "".join(f"\n  {line}" for line in row.pop("text").splitlines())
        for row in ordered
    ]
    totals = {status: counts[status] for status in ("done", "skipped", "failed")}
    summary = ", ".join(f"{count} {status}" for status, count in totals.items())
    lines += [f"{path}: left out, as hidden or not named like audio" for path in others]
    summary += f", {len(others)} left out" * bool(others)
    record = {"results": ordered, "left_out": others} | totals
    lines.append(summary)
    shares = [row.pop("share") for row in ordered if "share" in row]
    if pool is not None and shares:
        pooled = pool(shares)
        lines, record = [*lines, "", pooled.text], record | pooled.record
    return Outcome("\n".join(lines), record, status=2 * bool(counts["failed"]))


def _jobs(options: Namespace, remembered: bool) -> tuple[list[Namespace], list[Path]]:
    """The options for each file, and the files that are left out.

    Outputs become folders, in which each input keeps its place and name. The ledger of what is done lies in the
    first of them. With no outputs, results that are `remembered` go to the cache.
    """
    folders = {key: path.resolve() for key in outputs.OPTIONS if (path := getattr(options, key, None))}
    for folder in folders.values():
        check_output(folder / ledger.FOLDER / "any")
    files: dict[Path, Path] = {}
    others: list[Path] = []
    for given in options.inputs:
        inner = [
            folder
            for folder in folders.values()
            if folder != given.resolve() and folder.is_relative_to(given.resolve())
        ]
        found, rest = listing(given) if given.is_dir() else ([given], [])
        earlier = {
            file for file in found + rest if any(file.resolve().is_relative_to(folder) for folder in inner)
        }
        others += [file for file in rest if file not in earlier]
        files |= {
            file.absolute(): file.relative_to(given) if given.is_dir() else Path(file.name)
            for file in found
            if file not in earlier
        }
    stems = Counter(name.with_suffix("") for name in files.values())
    inputs, jobs = {file.resolve() for file in files}, []
    taken, beside = dict[Path, Path](), defaultdict[Path, list[Path]](list)
    for file in sorted(inputs):
        beside[file.parent].append(file)
    store = caching.usual_folder() if remembered else None
    for file, name in files.items():
        stem = name if stems[name.with_suffix("")] > 1 else name.with_suffix("")
        audio = name if name.suffix.lower() in WRITABLE else f"{stem}.wav"
        names = {
            "output": {"audio": audio, "netcdf": f"{stem}.nc"}.get(options.writes, stem),
            "sd": f"{stem}.wav",
            "labels": f"{stem}.txt",
            "report": f"{stem}.html",
        }
        own = {key: folder / names[key] for key, folder in folders.items()}
        for path in (one.resolve() for one in own.values()):
            if path in inputs or path in taken:
                what = "is an input" if path in inputs else f"is also written for {taken[path]}"
                raise InputError(
                    f"{path}, an output for {file}, {what}. Choose other folders, or rename a file."
                )
            taken[path] = file
        settings = {key: _absolute(value) for key, value in vars(options).items() if key not in _NOT_SETTINGS}
        if (gaps := settings.get("gaps")) is not None and gaps.is_dir():
            lists = [gaps / name.with_suffix(suffix) for suffix in _GAP_SUFFIXES]
            own["gaps"] = next((path for path in lists if path.is_file()), lists[0])
        if folders:
            entry = next(iter(folders.values())) / ledger.FOLDER / ledger.entry_name(name)
        else:
            entry = (
                store / "results" / ledger.entry_name(file) if store and caching.is_usable(store) else None
            )
        if options.writes == "folder":  # a file there may be the input of another job
            settings["spared"] = beside[own["output"].resolve()]
        jobs.append(Namespace(**settings | own, input=file, ledger=entry))
    used = {*files, *(getattr(job, "gaps", None) for job in jobs)}
    return jobs, [file for file in others if file.absolute() not in used]


def _absolute(value: Any) -> Any:
    """A worker may run in another folder."""
    return (
        [_absolute(one) for one in value]
        if isinstance(value, list)
        else value.absolute()
        if isinstance(value, Path)
        else value
    )


def _one(command: Command, job: Namespace) -> dict[str, Any]:
    row: dict[str, Any] = {"input": str(job.input), "status": "done", "text": ""}
    with warnings.catch_warnings(record=True) as caught, hidden():
        try:
            entry = ledger.Entry(job)
            with guarded(sparing(outputs.inputs(job)), entry.objection), all_or_none() as written:
                outcome = command(job)
                row |= {
                    "text": outcome.text,
                    "result": plain(outcome.record),
                    "warnings": [str(one.message) for one in caught],
                }
                if outcome.share is not None:
                    row["share"] = outcome.share
                entry.write(row, written)
        except Exception as error:  # whatever is wrong with one file, the rest go on
            cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            row = _failed(job, cause)
    return row


def _died(job: Namespace) -> dict[str, Any]:
    return _failed(job, "Its worker died, even with no other file to work on. It may have run out of memory.")


def _failed(job: Namespace, cause: str) -> dict[str, Any]:
    named = " ".join((cause if job.input.name in cause else f"{job.input}: {cause}").split())
    return {"input": str(job.input), "status": "failed", "text": "", "error": named, "warnings": []}
