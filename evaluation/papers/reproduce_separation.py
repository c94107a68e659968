"""Tables 1 to 4 of Adiloğlu and Vincent. See docs/reproduction.md."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...audio import STFT, Clip, stft
from ...inference import Cepstra, fit, mfcc
from ...models import LocalGaussian
from ...tasks import separate
from ...tasks.separation import VARIANCE_SHARE
from ..measures.metrics import coverage
from ..measures.separation_metrics import mfcc_error, sdr
from .claims import OURS, judge
from .experiments import Experiment, Findings
from .mixtures import Mix, mixtures

KINDS = ("panned", "convolutive")
_TABLE_1 = {  # SDR of each source
    ("panned", "Gibbs"): (12.6, 3.6, 16.8),
    ("panned", "ML"): (14.7, 5.7, 19.2),
    ("panned", "VB"): (14.7, 5.7, 19.2),
    ("convolutive", "Gibbs"): (6.8, 7.6, 6.2),
    ("convolutive", "ML"): (6.3, 6.6, 5.9),
    ("convolutive", "VB"): (6.3, 6.6, 5.9),
}
_TABLE_2 = {  # the first MFCC for each kind, then the others for each kind
    ("ML", "deterministic"): (19.4, 34.7, 2.4, 4.7),
    ("Gibbs", "deterministic"): (30.2, 29.1, 4.2, 4.9),
    ("Gibbs", "sampling"): (43.0, 38.4, 5.9, 4.7),
    ("Gibbs", "moments"): (57.1, 47.0, 6.3, 5.0),
    ("VB", "sampling"): (27.7, 45.7, 2.8, 4.6),
    ("VB", "moments"): (28.2, 46.1, 2.8, 4.6),
}
_TABLE_3 = {
    "framewise": ((1.5, 5.7), (2.0, 5.9), (1.8, 6.7)),
    "over 1 s": ((1.2, 3.8), (1.5, 4.1), (2.1, 4.9)),
}
_TABLE_4 = {  # bias and deviation of each source
    ("panned", "ML", "deterministic"): ((0.2, 1.3), (1.0, 3.1), (0.7, 2.3)),
    ("panned", "VB", "sampling"): ((0.4, 1.4), (0.8, 3.5), (0.9, 2.7)),
    ("panned", "VB", "moments"): ((0.4, 1.6), (0.8, 3.5), (0.9, 2.8)),
    ("convolutive", "ML", "deterministic"): ((1.7, 3.7), (1.9, 3.9), (2.9, 4.7)),
    ("convolutive", "VB", "sampling"): ((1.2, 3.8), (1.5, 4.1), (2.1, 4.9)),
    ("convolutive", "VB", "moments"): ((1.2, 3.8), (1.5, 4.1), (2.1, 5.0)),
}


class Trial(NamedTuple):
    kind: str
    scores: list[dict[str, Any]]
    truth: STFT
    cepstra: dict[tuple[str, str], Cepstra]


def run(setup: Experiment) -> Findings:
    mixes = mixtures(setup.data, *((1, 2.0) if setup.quick else (10, 10.0)), setup.seed)
    setup.say(f"Separating {len(mixes)} mixtures")
    found = list(setup.workers.map(partial(_trial, seed=setup.seed, quick=setup.quick), mixes, "mixtures"))
    scores = pd.DataFrame(
        [{"mixture": index} | row for index, trial in enumerate(found) for row in trial.scores]
    )

    def errors(kind: str, method: str, features: str, **options: Any) -> pd.DataFrame:
        own = [trial for trial in found if trial.kind == kind]
        return mfcc_error(
            [one.truth for one in own], [one.cepstra[method, features] for one in own], **options
        )

    first = scores.pivot_table("SDR", ["mixing", "method"], "source", sort=False).add_prefix("source ")
    first["mean"] = first.mean(axis=1)
    first["paper"] = [" / ".join(map(str, _TABLE_1.get(key, ["none"]))) for key in first.index]
    first["90% coverage"] = scores.groupby(["mixing", "method"])["coverage"].mean()
    second = [
        {"mixing": kind, "method": method, "features": features}
        | {"MFCC 1": errors(kind, method, features, which=slice(1)).rms["all"], "paper 1": paper[at]}
        | {"MFCCs 2-20": errors(kind, method, features).rms["all"], "paper 2-20": paper[2 + at]}
        for at, kind in enumerate(KINDS)
        for method, features in found[0].cepstra
        for paper in [_TABLE_2.get((method, features), (np.nan,) * 4)]
    ]
    third = [
        _beside({"averaging": name}, errors("convolutive", "VB", "moments", seconds=seconds), _TABLE_3[name])
        for name, seconds in zip(_TABLE_3, (None, 1.0), strict=True)
    ]
    fourth = [
        _beside(dict(zip(("mixing", "method", "features"), key, strict=True)), errors(*key), paper)
        for key, paper in _TABLE_4.items()
    ]
    by_content = scores.pivot_table(["SDR", "coverage"], ["mixing", "content", "method"], sort=False)
    tables = {"table_1": first.reset_index(), "table_2": pd.DataFrame(second)}
    tables |= {
        "table_3": pd.concat(third),
        "table_4": pd.concat(fourth),
        "by_content": by_content.reset_index(),
    }
    features = pd.DataFrame(
        [
            {"mixture": index, "mixing": trial.kind} | row
            for index, trial in enumerate(found)
            for row in _errors(trial)
        ]
    )
    tables["claims"] = judge(setup.name, pd.concat([scores, features]))
    return Findings(tables, {}, {"scores": scores, "features": features})


def _errors(trial: Trial) -> list[dict[str, Any]]:
    errors = {", ".join(key): mfcc_error([trial.truth], [one]) for key, one in trial.cepstra.items()}
    errors["VB, framewise"] = mfcc_error([trial.truth], [trial.cepstra["VB", "moments"]], None)
    return [{"method": name, "MFCC error": one.rms["all"]} for name, one in errors.items()]


def _trial(mix: Mix, seed: int, quick: bool) -> Trial:
    settings, inputs = ({}, mix.mixing) if "filters" in mix.mixing else (mix.mixing, {})
    sweeps = 20 if quick else 100 * (1 + KINDS.index(mix.kind))
    run: Any = partial(fit, data=mix.clip, seed=seed, progress=False, **inputs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* by gibbs: ")  # the paper's one short chain does not mix
        gibbs = run(
            LocalGaussian.preset("paper-gibbs", **settings),
            method="gibbs",
            chains=1,
            warmup=sweeps,
            draws=4 * sweeps,
        )
    paper = LocalGaussian.preset("paper", **settings)
    fits = {"ML": run(paper, method="em"), "Gibbs": gibbs, "VB": run(paper, method="vb")}
    found = {name: posterior.sources for name, posterior in fits.items()}
    ours = separate(mix.clip, seed=seed, progress=False, **mix.mixing)

    transform = found["ML"].coefficients
    analyse = partial(stft, size=len(transform.window), hop=transform.hop, window="sine")
    cepstra = {(method, features): mfcc(found[method], features, seed=seed) for method, features in _TABLE_2}
    cepstra[OURS, "deterministic"] = mfcc(analyse(Clip([one.mean for one in ours.signals], mix.clip.rate)))
    cepstra[OURS, "shared"] = ours.mfcc
    # Every method's intervals get the correction that `separate` gives its own.
    estimates = {
        name: tuple(part.widened(VARIANCE_SHARE**0.5) for part in one.signals) for name, one in found.items()
    }
    scores = [
        {"mixing": mix.kind, "content": mix.content, "method": name, "source": index + 1, "SDR": ratio}
        | {"coverage": coverage(mix.sources[index], signals[index])}
        for name, signals in (estimates | {OURS: ours.signals}).items()
        for index, ratio in enumerate(sdr(list(mix.sources), signals))
    ]
    return Trial(mix.kind, scores, analyse(Clip(mix.sources, mix.clip.rate)), cepstra)


def _beside(labels: dict[str, str], errors: pd.DataFrame, paper: Any) -> pd.DataFrame:
    own, (bias, deviation) = errors.drop("all"), np.transpose(paper)
    columns = {"source": own.index, "bias": own.bias, "paper bias": bias}
    return pd.DataFrame(labels | columns | {"deviation": own.deviation, "paper deviation": deviation})
