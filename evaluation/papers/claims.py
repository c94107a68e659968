"""What Turner and Sahani report in section VII, and whether it holds in our scores."""

from typing import NamedTuple

import numpy as np
import pandas as pd

MEASURES = ("SNR", "PESQ", "spectrogram SNR")
OURS = "audiobayes default"


class Claim(NamedTuple):
    """`winner` beats the best of `rivals`, by these margins in each measure. NaN where the paper gives none."""

    text: str
    winner: str
    rivals: tuple[str, ...]
    margins: tuple[float, ...]


_UNSTATED = (np.nan,) * 3
_CLAIMS = {
    "denoising": (
        Claim("GTF-tNMF beats the other models", "GTF-tNMF", ("NMF", "tNMF", "GTF"), (2.8, 0.48, 3.2)),
        Claim("GTF-tNMF beats GTF", "GTF-tNMF", ("GTF",), (2.8, np.nan, np.nan)),
        Claim("GTF-tNMF beats block thresholding", "GTF-tNMF", ("block thresholding",), (0.94, 0.46, 1.35)),
        Claim(
            "Its posterior mean beats block thresholding",
            "GTF-tNMF, posterior mean",
            ("block thresholding",),
            (0.94, 0.46, 1.35),
        ),
        Claim("Its posterior mean beats GTF", "GTF-tNMF, posterior mean", ("GTF",), (2.8, np.nan, np.nan)),
        Claim("Temporal priors help GTF-NMF", "GTF-tNMF", ("GTF-NMF",), _UNSTATED),
        Claim("Adapting filters helps GTF", "GTF", ("GTF, unadapted",), (1.0, 0.28, 0.80)),
        Claim("Adapting filters helps GTF-tNMF", "GTF-tNMF", ("GTF-tNMF, unadapted",), (0.33, 0.05, 0.36)),
        Claim("GTF beats tNMF on the waveform", "GTF", ("tNMF",), _UNSTATED[:1]),
        Claim("tNMF beats NMF", "tNMF", ("NMF",), _UNSTATED),
        Claim(
            "Block thresholding is the best classic",
            "block thresholding",
            ("spectral subtraction", "Wiener"),
            _UNSTATED,
        ),
    ),
    "inpainting": (
        Claim("GTF-tNMF beats GTF", "GTF-tNMF", ("GTF",), (4.2, 0.57, 4.7)),
        Claim("GTF-tNMF beats tNMF", "GTF-tNMF", ("tNMF",), _UNSTATED),
        Claim("Temporal priors help GTF-NMF", "GTF-tNMF", ("GTF-NMF",), _UNSTATED),
        Claim("Adapting filters helps GTF", "GTF", ("GTF, unadapted",), (1.8, 0.22, 1.4)),
        Claim("Adapting filters helps GTF-tNMF", "GTF-tNMF", ("GTF-tNMF, unadapted",), (2.7, 0.34, 5.0)),
    ),
}


def judge(experiment: str, scores: pd.DataFrame) -> pd.DataFrame:
    """Our margin for each claim and measure, averaged over conditions, with its standard error over speakers."""
    rows = []
    for claim in _CLAIMS[experiment]:
        for measure, published in zip(MEASURES, claim.margins, strict=False):
            table = scores.pivot_table(measure, "speaker", "method", dropna=False)
            rival = max(claim.rivals, key=lambda name: np.nan_to_num(table[name].mean(), nan=-np.inf))
            lead = table[claim.winner] - table[rival]
            found = {"paper": published, "ours": lead.mean(), "se": lead.sem()}
            rows.append({"claim": claim.text, "measure": measure, **found, "verdict": _verdict(**found)})
    return pd.DataFrame(rows)


def _verdict(paper: float, ours: float, se: float) -> str:
    if np.isnan(se):
        return "too few speakers"
    if ours + 2 * se < 0:
        return "reversed"
    if ours - 2 * se <= 0:
        return "not shown"
    return "holds, but smaller" if ours + 2 * se < paper else "holds"
