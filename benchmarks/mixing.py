"""Do the samplers mix on real audio? Runs each on a second of speech, from scattered starts.

python benchmarks/mixing.py [DATA] [--cases NAME...] [--seeds N...]

DATA holds speech/ and notes/tonejs/. Without it, the bundled voices are used.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from audiobayes.audio import HRTF, Clip
from audiobayes.evaluation import diagnose
from audiobayes.evaluation.papers import trials
from audiobayes.inference import fit
from audiobayes.models import (
    AR,
    GTF,
    GTFTNMF,
    ISNMF,
    ISTNMF,
    BinauralMixture,
    Dictionary,
    LocalGaussian,
    LocalGTF,
    Timbre,
)
from audiobayes.models.features.notes.harmonic_bands import Notes, measure_notes, spectra
from audiobayes.tasks.labelled_notes import read_notes, trimmed

PAN = (15.0, 45.0, 75.0)
_IDENTIFIED = ["log_likelihood", "total_variance", "signal"]


class Case(NamedTuple):
    model: Any
    data: Any
    methods: tuple[str, ...]


def cases(folder: Path | None, seed: int) -> dict[str, Case]:
    generator, pool, head = np.random.default_rng(seed), trials.voices(folder), HRTF.kemar()
    voices = np.array(
        [trials.stretch(pool[at], 1.0, generator) for at in generator.permutation(len(pool))[:3]]
    )
    one, other = (Clip(voice, trials.RATE) for voice in voices[:2])
    panned = Clip(np.array([np.cos(np.radians(PAN)), np.sin(np.radians(PAN))]) @ voices, trials.RATE)
    ears = head.place(one, 30, 20).samples + head.place(other, -45).samples
    ears = Clip(ears + generator.normal(0, 0.03 * ears.std(), ears.shape), trials.RATE)
    loudest = np.clip(np.abs(one.samples).argmax() / one.rate, 0.03, 0.97)
    gapped = one.cut(loudest - 0.025, loudest + 0.025).with_gaps([(0.02, 0.03)])
    general = ("nuts", "langevin")
    notes = [] if folder is None else read_notes(folder / "notes" / "tonejs")
    timbre = {"timbre": Case(*_timbre(notes), ("exact", *general))} if notes else {}
    return {
        "gtf": Case(GTF(), one, general),
        "ar": Case(AR(), one, ("gibbs", "nuts")),
        "is-nmf": Case(ISNMF(), one, ("gibbs", *general)),
        "is-tnmf": Case(ISTNMF(), one, general),
        "is-tnmf, shipped dictionary": Case(ISTNMF(dictionary=Dictionary.speech()), one, general),
        "gtf-tnmf": Case(GTFTNMF(), one, general),
        "local-gtf, 50 ms": Case(LocalGTF(), gapped, ("langevin",)),
        "local-gaussian, known pan": Case(LocalGaussian(pan=PAN), panned, ("gibbs", "langevin")),
        "local-gaussian, independent": Case(
            LocalGaussian(pan=PAN, variances="independent"), panned, ("gibbs",)
        ),
        "local-gaussian, neighbours": Case(
            LocalGaussian(pan=PAN, variances="neighbours"), panned, ("gibbs",)
        ),
        "binaural": Case(BinauralMixture(2), ears, ("gibbs", *general)),
    } | timbre


def _timbre(notes: list[Any]) -> tuple[Timbre, np.ndarray]:
    """A row for each note, with the mean level of each band."""
    names = sorted({note.instrument for note in notes})
    found = Notes.join([measure_notes(spectra(note.clip), [note.pitch]) for note in map(trimmed, notes)])
    levels = np.ma.masked_array(found.levels, ~found.present).mean(axis=1).filled(np.nan)
    return Timbre(len(names)), np.column_stack(
        [[names.index(one.instrument) for one in notes], found.pitch, levels]
    )


def measured(case: Case, method: str, seed: int, draws: int | None) -> list[str]:
    """The verdict, the highest R-hat of the sites and of each identified quantity, and what the draws cost."""
    posterior = fit(case.model, case.data, method, seed=seed, draws=draws, progress=False)
    found = diagnose(posterior, loo=False)
    rows = found.identified.rename(index={"sources": "signal"})
    r_hats = [found.sites.r_hat_max.max()]
    r_hats += [rows.r_hat_max[name] if name in rows.index else np.nan for name in _IDENTIFIED]
    speed = (rows if len(rows) else found.sites).ess_min.min() / posterior.seconds
    cells = [f"{one:.3f}".replace("nan", "") for one in r_hats]
    return [str(found.verdict), *cells, f"{speed:.2f}", f"{posterior.seconds:.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--cases", nargs="+", metavar="NAME", help="such as gtf@nuts; by default all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="each picks its own voices")
    parser.add_argument("--draws", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    titles = "Model | Method | Seed | Verdict | Sites | Log-likelihood | Total variance | Signal"
    print(f"| {titles} | Effective draws a second | Seconds |\n{'|---' * 10}|")
    for seed in options.seeds:
        for name, case in cases(options.folder, seed).items():
            for method in case.methods:
                if f"{name}@{method}" in (options.cases or [f"{name}@{method}"]):
                    cells = measured(case, method, seed, options.draws)
                    print("|", " | ".join([name, method, str(seed), *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
