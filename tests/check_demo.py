"""Check what `audiobayes demo --json` printed and wrote. CI runs the demo once, from the wheel."""

import json
import sys
from pathlib import Path

from audiobayes.audio import example, load
from audiobayes.evaluation import snr

found = json.loads(Path(sys.argv[1]).read_text())
files, clean = {Path(name).name: Path(name) for name in found["files"]}, example().cut(0.1, 1.9)
assert all(row["r_hat_max"] <= 1.05 for row in found["models"] if row["method"] == "nuts")
assert {row["name"] for row in found["family"]} == {"GTF", "IS-NMF", "IS-tNMF"}
assert not {row["method"] for row in found["family"] + found["mixture"]} & {"map", "kalman", "mu", "em"}
for table in (found["family"], found["models"]):
    assert table[1]["elpd_diff"] > 2 * table[1]["diff_se"], "the best is clear"
    assert not any("disagree" in row["warning"] or "Call " in row["warning"] for row in table)
assert [row["name"] for row in found["mixture"]][-1] == "2 sources"
assert snr(clean, load(files["restored.wav"])) > snr(clean, load(files["noisy.wav"])) + 7
assert snr(clean, load(files["filled.wav"])) > snr(clean, load(files["dropouts.wav"])) + 10
assert "<audio" in files["report.html"].read_text(encoding="utf-8")
print("The demo's results are as expected.")
