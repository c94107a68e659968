"""Run the lessons. Fail on an error, a false claim, a wrong solution, a stray warning or an oversized file.

With --save, a notebook's outputs are stored again, but only if its code changed since they were
last stored or it is named on the command line. Reruns therefore leave no diff.
"""

import argparse
import base64
import hashlib
import io
import shutil
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import marking
import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from nbformat import NotebookNode
from PIL import Image

HERE = Path(__file__).parent
PICTURES = HERE.parent / "docs" / "pictures"
MOST_BYTES = 2_000_000
# A run that only checks the lessons takes them two at a time, and shares compiled code between them.
SHARING = """import os as _os, warnings as _warnings
_warnings.filterwarnings("ignore", category=FutureWarning, module="arviz")  # its daily notice
_os.environ["OPENBLAS_NUM_THREADS"] = "1"
_os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
from audiobayes.inference import keep_compiled_code as _keep
_keep({!r})"""


def digest(notebook: NotebookNode) -> str:
    code = [cell.source for cell in notebook.cells if cell.cell_type == "code"]
    return hashlib.sha256("\0".join(code).encode()).hexdigest()[:16]


def execute(notebook: NotebookNode, answers: list[str], first: str = "") -> list[NotebookNode]:
    """Run `first` and then the notebook with its checks, in a folder that holds only the course's helpers.

    Return every cell that ran.
    """
    checked = nbformat.v4.new_notebook(metadata=notebook.metadata)
    checked.cells = [nbformat.v4.new_code_cell(first), *marking.with_checks(notebook.cells, answers)]
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(HERE / "course", Path(folder, "course"))
        client = NotebookClient(
            checked, timeout=600, record_timing=False, store_widget_state=False, coalesce_streams=True
        )
        client.execute(cwd=folder)
    return checked.cells


def tidy(notebook: NotebookNode) -> None:
    """Drop the progress bars, number the cells as if no checks had run, and store figures in 256 colours."""
    notebook.metadata.pop("language_info", None)
    notebook.metadata["source_digest"] = digest(notebook)
    for count, cell in enumerate((one for one in notebook.cells if one.cell_type == "code"), 1):
        cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
        for numbered in (cell, *(output for output in cell.outputs if "execution_count" in output)):
            numbered.execution_count = count
        for data in figures(cell):
            picture, smaller = Image.open(io.BytesIO(base64.b64decode(data["image/png"]))), io.BytesIO()
            picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(
                smaller, "png", optimize=True
            )
            data["image/png"] = base64.b64encode(smaller.getvalue()).decode()


def figures(cell: NotebookNode) -> list[NotebookNode]:
    return [output.data for output in cell.get("outputs", ()) if "image/png" in output.get("data", ())]


def store(notebook: NotebookNode, path: Path) -> None:
    """A cell tagged `picture-NAME` also gives the manual its picture of that name."""
    nbformat.write(notebook, path)
    for cell in notebook.cells:
        for tag in marking.tags(cell):
            if tag.startswith("picture-"):
                picture = PICTURES / f"{tag.removeprefix('picture-')}.png"
                picture.write_bytes(base64.b64decode(figures(cell)[0]["image/png"]))


def check(path: Path, save: bool, forced: bool, first: str = "") -> str | None:
    """What is wrong with the notebook, if anything."""
    notebook, began = nbformat.read(path, 4), time.perf_counter()
    changed = notebook.metadata.get("source_digest") != digest(notebook)
    if save and not (changed or forced):
        return None
    if changed and not save:
        return f"{path.name}: its outputs are older than its code. Run `make refresh-notebooks`."
    try:
        faults = marking.faults(execute(notebook, marking.solutions(path), first))
    except CellExecutionError as error:
        return f"{path.name} failed:\n{error}"
    if faults:
        return "\n".join([f"{path.name}:", *faults])
    tidy(notebook)
    if (size := len(nbformat.writes(notebook).encode())) > MOST_BYTES:
        return f"{path.name} takes {size} bytes, more than {MOST_BYTES}. Use shorter sounds."
    if save:
        store(notebook, path)
    print(f"{path.name}: ran in {time.perf_counter() - began:.0f} s, {size / 1e6:.1f} MB", flush=True)
    return None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", type=Path, nargs="*")
    parser.add_argument("--save", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    paths = options.paths or sorted(HERE.glob("*.ipynb"))
    with tempfile.TemporaryDirectory() as cache, ProcessPoolExecutor(options.jobs) as pool:
        first = "" if options.save else SHARING.format(cache)
        one = partial(check, save=options.save, forced=bool(options.paths), first=first)
        faults = list(filter(None, pool.map(one, paths)))
    sys.exit("\n".join(faults) or None)


if __name__ == "__main__":
    main()
