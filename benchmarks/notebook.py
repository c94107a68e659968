"""The wait at a notebook: two fits and their comparison, on two clips of different lengths, from a cold start.

python benchmarks/notebook.py [OTHER]

OTHER is a folder that holds another version of the library, in a sub-folder named audiobayes.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import pandas as pd


def steps(cache: str) -> None:
    """Print the seconds of each step, and the results that two versions should share."""
    from audiobayes import inference
    from audiobayes.audio import example
    from audiobayes.evaluation import compare
    from audiobayes.models import GTF

    if cache:
        inference.keep_compiled_code(cache)
    found: dict[str, float] = {}

    def timed(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        began, result = time.perf_counter(), function(*arguments)
        found[name] = time.perf_counter() - began
        return result

    clips = {"first": example("speech").cut(0, 2.5), "second": example("speech_male").cut(0.3, 2.7)}
    results = {}
    for name, clip in clips.items():
        nuts = timed(f"{name}: NUTS (s)", inference.fit, GTF(8), clip, "nuts")
        svi = timed(f"{name}: SVI (s)", inference.fit, GTF(16), clip, "svi")
        table = timed(f"{name}: compare (s)", compare, {"NUTS": nuts, "SVI": svi})
        results |= {f"{name}: R-hat": nuts.r_hat_max}
        results |= {f"{name}: elpd of {method}": table.elpd[method] for method in ("NUTS", "SVI")}
    print(json.dumps(found | {"all (s)": sum(found.values())} | results))


def alone(library: str = "", cache: str = "") -> dict[str, float]:
    command = [sys.executable, "-W", "ignore", __file__, "--steps", cache]
    settings = os.environ | ({"PYTHONPATH": library} if library else {})
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=settings).stdout)


def main() -> None:
    with tempfile.TemporaryDirectory() as cache:
        columns = {"cold": alone(cache=cache), "with kept code": alone(cache=cache)}
    if sys.argv[1:]:
        columns["other"] = alone(os.path.abspath(sys.argv[1]))
    print(pd.DataFrame(columns).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    steps(sys.argv[2]) if sys.argv[1:2] == ["--steps"] else main()
