"""Run the notebooks, and fail on an error, a stray warning or an oversized file.

With --save, a notebook's outputs are stored again, but only if its code changed since they were
last stored or it is named on the command line. Reruns therefore leave no diff.
"""

import argparse
import hashlib
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

MOST_BYTES = 2_000_000


def digest(notebook: nbformat.NotebookNode) -> str:
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    return hashlib.sha256("\0".join(code).encode()).hexdigest()[:16]


def execute(notebook: nbformat.NotebookNode) -> list[str]:
    """Run it in an empty folder, drop the progress bars, and return what else went to standard error."""
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, timeout=600, record_timing=False, store_widget_state=False).execute(
            cwd=folder
        )
    stray = []
    for cell in notebook.cells:
        if cell.cell_type == "code":
            errors = [output for output in cell.outputs if output.get("name") == "stderr"]
            cell.outputs = [output for output in cell.outputs if output not in errors]
            lines = re.split("[\r\n]", "".join(output.text for output in errors))
            stray += [
                line for line in lines if re.search(r"\w\w", line) and not re.search(r"it/s|s/it", line)
            ]
    notebook.metadata.pop("language_info", None)
    return stray


def check(path: Path, save: bool, forced: bool) -> str | None:
    """What is wrong with the notebook, if anything."""
    notebook, began = nbformat.read(path, 4), time.perf_counter()
    changed = notebook.metadata.get("source_digest") != digest(notebook)
    if save and not (changed or forced):
        return None
    if changed and not save:
        return f"{path.name}: its outputs are older than its code. Run `make refresh-notebooks`."
    try:
        stray = execute(notebook)
    except CellExecutionError as error:
        return f"{path.name} failed:\n{error}"
    if stray:
        return f"{path.name} printed warnings:\n" + "\n".join(stray)
    notebook.metadata["source_digest"] = digest(notebook)
    if (size := len(nbformat.writes(notebook).encode())) > MOST_BYTES:
        return f"{path.name} takes {size} bytes, more than {MOST_BYTES}. Use shorter sounds."
    if save:
        nbformat.write(notebook, path)
    print(f"{path.name}: ran in {time.perf_counter() - began:.0f} s, {size / 1e6:.1f} MB", flush=True)
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="*")
    parser.add_argument("--save", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    paths = options.paths or sorted(Path(__file__).parent.glob("*.ipynb"))
    with ProcessPoolExecutor(options.jobs) as pool:
        faults = list(
            filter(None, pool.map(partial(check, save=options.save, forced=bool(options.paths)), paths))
        )
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
