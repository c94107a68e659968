"""The wait at a notebook: two fits and their comparison, on two clips of different lengths, from a cold start."""

import tempfile
from pathlib import Path

from audiobayes import inference
from audiobayes.audio import example
from audiobayes.evaluation import compare
from audiobayes.models import GTF

from .clock import Rows, alone, timed


def _steps(cache: str) -> dict[tuple[str, str], float]:
    """The seconds of each step. It prints the results that two versions should share."""
    if hasattr(inference, "keep_compiled_code"):
        inference.keep_compiled_code(cache)
    seconds = {}
    clips = {"First": example("speech").cut(0, 2.5), "Second": example("speech_male").cut(0.3, 2.7)}
    for name, clip in clips.items():
        seconds[name, "NUTS"], nuts = timed(inference.fit, GTF(8), clip, "nuts")
        seconds[name, "SVI"], svi = timed(inference.fit, GTF(16), clip, "svi")
        seconds[name, "`compare`"], table = timed(compare, {"NUTS": nuts, "SVI": svi})
        print(f"{name} clip: R-hat {nuts.r_hat_max:.3f}, elpd {table.elpd.round(1).to_dict()}", flush=True)
    return seconds | {("Both", "All three"): sum(seconds.values())}


def notebook(_: Path) -> Rows:
    with tempfile.TemporaryDirectory() as cache:
        first, second = alone(_steps, cache), alone(_steps, cache)
    return [
        {"Clip": clip, "Step": step, "First run (s)": seconds, "Second run (s)": second[clip, step]}
        for (clip, step), seconds in first.items()
    ]
