"""What the five papers report, and whether it holds in our scores."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

MEASURES = ("SNR", "PESQ", "spectrogram SNR")
"""Those of Turner and Sahani."""
OURS = "audiobayes default"
PAPER_EM, MESSL = "paper's EM", "MESSL-style"
ONE_LAYER, TWO_LAYERS = "paper's, one layer", "paper's, two layers"
_UNSTATED = np.nan


class Claim(NamedTuple):
    """`winner` beats the best of `rivals`, by the paper's margin in each measure. An error is better if lower.

    `case` picks the scores that the claim is about.
    """

    text: str
    winner: str
    rivals: tuple[str, ...]
    margins: dict[str, float]
    case: dict[str, Any] | None = None


def _in_three(text: str, winner: str, rivals: tuple[str, ...], *margins: float) -> Claim:
    return Claim(text, winner, rivals, dict(zip(MEASURES, margins or [_UNSTATED] * 3, strict=False)))


def _denoising() -> Iterator[Claim]:
    yield _in_three("GTF-tNMF beats the other models", "GTF-tNMF", ("NMF", "tNMF", "GTF"), 2.8, 0.48, 3.2)
    for name in ("GTF-tNMF", "GTF-tNMF, posterior mean"):
        yield _in_three(f"{name} beats GTF", name, ("GTF",), 2.8)
        yield _in_three(f"{name} beats block thresholding", name, ("block thresholding",), 0.94, 0.46, 1.35)
    yield _in_three("Adapting filters helps GTF", "GTF", ("GTF, unadapted",), 1.0, 0.28, 0.80)
    yield _in_three("Adapting filters helps GTF-tNMF", "GTF-tNMF", ("GTF-tNMF, unadapted",), 0.33, 0.05, 0.36)
    yield _in_three("GTF beats tNMF on the waveform", "GTF", ("tNMF",), _UNSTATED)
    yield _in_three("tNMF beats NMF", "tNMF", ("NMF",))
    yield _in_three("GTF-tNMF beats GTF-NMF", "GTF-tNMF", ("GTF-NMF",))
    classics = ("spectral subtraction", "Wiener")
    yield _in_three("Block thresholding is the best classic", "block thresholding", classics)


def _inpainting() -> Iterator[Claim]:
    yield _in_three("GTF-tNMF beats GTF", "GTF-tNMF", ("GTF",), 4.2, 0.57, 4.7)
    yield _in_three("GTF-tNMF beats tNMF", "GTF-tNMF", ("tNMF",))
    yield _in_three("GTF-tNMF beats GTF-NMF", "GTF-tNMF", ("GTF-NMF",))
    yield _in_three("Adapting filters helps GTF", "GTF", ("GTF, unadapted",), 1.8, 0.22, 1.4)
    yield _in_three("Adapting filters helps GTF-tNMF", "GTF-tNMF", ("GTF-tNMF, unadapted",), 2.7, 0.34, 5.0)


def _separation() -> Iterator[Claim]:
    panned, room, plain, matched = (
        {"mixing": "panned"},
        {"mixing": "convolutive"},
        "ML, deterministic",
        "VB, moments",
    )
    yield Claim("Panned, ML beats Gibbs", "ML", ("Gibbs",), {"SDR": 2.2}, panned)
    yield Claim("In a room, Gibbs beats ML", "Gibbs", ("ML",), {"SDR": 0.6}, room)
    yield Claim("Panned, ML's features beat VB's", plain, (matched,), {"MFCC error": 0.4}, panned)
    yield Claim("In a room, VB's features beat ML's", matched, (plain,), {"MFCC error": 0.1}, room)
    yield Claim(
        "Panned, VB's features beat Gibbs's", matched, ("Gibbs, moments",), {"MFCC error": 3.5}, panned
    )
    yield Claim("In a room too", matched, ("Gibbs, moments",), {"MFCC error": 0.4}, room)
    yield Claim("Averaging over a second helps", matched, ("VB, framewise",), {"MFCC error": 1.8}, room)


def _binaural() -> Iterator[Claim]:
    for head in ("KEMAR", "office"):
        for count, sdr, sir in ((2, 2.36, 3.1), (3, 0.24, 1.27)):
            text, case = f"It beats MESSL: {head}, {count} talkers", {"case": head, "sources": count}
            yield Claim(text, PAPER_EM, (MESSL,), {"SDR": sdr, "SIR": sir}, case)
    for angle in ("azimuth", "elevation"):
        yield Claim(
            f"It beats MESSL: apart in {angle}", PAPER_EM, (MESSL,), {"SIR": _UNSTATED}, {"case": angle}
        )


def _deformation() -> Iterator[Claim]:
    def claim(text: str, winner: str, rivals: tuple[str, ...], *measures: str) -> Claim:
        return Claim(text, winner, rivals, dict.fromkeys(measures, _UNSTATED))

    pitch, holes = "shift error against YIN (bins)", "error in holes in voiced speech (dB)"
    yield claim("One layer tracks harmonics", ONE_LAYER, ("no shift",), pitch)
    yield claim("Two layers track them better", TWO_LAYERS, (ONE_LAYER,), pitch)
    yield claim("One layer fills holes", ONE_LAYER, ("linear", "blurred linear"), holes)
    envelopes = (f"envelope error at {hz} Hz (dB)" for hz in (110, 220))
    yield claim("The second layer holds the formants", TWO_LAYERS, ("liftering",), *envelopes)
    yield claim("Their map survives noise", TWO_LAYERS, ("chance",), "formant map's correlation at 10 dB SNR")
    yield claim("Clicks select a voice", TWO_LAYERS, ("chance",), "SIR gain from 20 clicks (dB)")
    yield claim("Entropy marks a switch of speaker", TWO_LAYERS, ("chance",), "AUC for a switch, by entropy")


def _recognition() -> Iterator[Claim]:
    for notes, margins in {2: (6.2, 5.1, 5.9, 2.5), 4: (7.1, 3.8, 7.3, 2.9)}.items():
        pairs = {
            "It beats the GMM": ("estimated mask", "GMM on MFCCs"),
            "Estimating the mask helps": ("estimated mask", "all-one mask"),
            "The oracle mask is better still": ("oracle mask", "estimated mask"),
            "Bounds help": ("oracle mask", "oracle mask, full marginalisation"),
        }
        for (text, (winner, rival)), margin in zip(pairs.items(), margins, strict=True):
            yield Claim(f"{text}, in {notes} notes", winner, (rival,), {"value": margin}, {"notes": notes})
    alone, noisy = {"notes": 1}, {"notes": 0}
    yield Claim("The GMM wins on one note", "GMM on MFCCs", ("estimated mask",), {"value": 13.1}, alone)
    yield Claim("It beats the GMM in noise", "estimated mask", ("GMM on MFCCs",), {"value": _UNSTATED}, noisy)


_CLAIMS = {  # with the column that tells one independent trial from another
    "denoising": (_denoising, "speaker"),
    "inpainting": (_inpainting, "speaker"),
    "separation": (_separation, "mixture"),
    "binaural": (_binaural, "mixture"),
    "deformation": (_deformation, "clip"),
    "recognition": (_recognition, "batch"),
}


def judge(experiment: str, scores: pd.DataFrame) -> pd.DataFrame:
    """Our margin for each claim and measure, with its standard error over the trials. Untested claims are left out."""
    rows, (claims, trial) = [], _CLAIMS[experiment]
    for claim in claims():
        case = pd.Series(claim.case or {})
        own = scores[scores[case.index].eq(case).all(axis=1)]
        for measure, published in claim.margins.items() if len(own) else ():
            table = own.pivot_table(measure, trial, "method").reindex(columns=[claim.winner, *claim.rivals])
            table *= -1 if "error" in measure else 1
            rival = max(claim.rivals, key=lambda name: np.nan_to_num(table[name].mean(), nan=-np.inf))
            lead = table[claim.winner] - table[rival]
            found = {"paper": published, "ours": lead.mean(), "se": lead.sem()}
            rows.append({"claim": claim.text, "measure": measure, **found, "verdict": _verdict(**found)})
    return pd.DataFrame(rows)


def _verdict(paper: float, ours: float, se: float) -> str:
    if np.isnan(se):
        return "too few trials"
    if ours + 2 * se < 0:
        return "reversed"
    if ours - 2 * se <= 0:
        return "not shown"
    return "holds, but smaller" if ours + 2 * se < paper else "holds"
