"""Measure the library's speed and memory. Each table is printed, and written into docs/benchmarks.md if it is there.

python benchmarks/timings.py DATA_DIR [--only TABLE...] [--against FOLDER]

FOLDER holds another version of the library, in a sub-folder named audiobayes. Its tables notebook, shell, kalman
and demanding are printed after ours. The others use more than the interface that every version has.
"""

import argparse
import importlib
import os
import re
import sys
from pathlib import Path
from typing import Any
from unittest import mock

from speed.clock import Rows, alone

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
# Each table's module in the folder speed, which has a function of the table's name.
TABLES = {
    "machine": "clock",
    "tasks": "tasks",
    "demanding": "demanding",
    "ten_minutes": "lengths",
    "many_fits": "lengths",
    "notebook": "notebook",
    "shell": "shell",
    "denoisers": "kernels",
    "local_gaussian": "kernels",
    "effective_draws": "kernels",
    "kalman": "kalman",
    "kalman_growth": "kalman",
}
IN_THE_MANUAL = ("machine", "tasks", "demanding", "ten_minutes", "kalman")


def cell(value: Any) -> str:
    """Numbers keep two digits, or three from 100 up. Timings are no steadier than that."""
    if not isinstance(value, float):
        return str(value)
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 9.95 else f"{value:#.2g}"


def markdown(rows: Rows) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    head, *body = (
        "| " + " | ".join(cells) + " |"
        for cells in (columns, *([cell(row.get(name, "")) for name in columns] for row in rows))
    )
    return "\n".join([head, "|---" * len(columns) + "|", *body])


def rewritten(page: str, name: str, table: str) -> str:
    """With `table` in place of the one that follows the comment `<!-- timings: name -->`."""
    mark = f"<!-- timings: {name} -->\n\n"
    page, found = re.subn(re.escape(mark) + r"(\|.*\n)+", lambda _: f"{mark}{table}\n", page)
    if found != 1:
        raise ValueError(f"The page must have one table after {mark.strip()}, and it has {found}.")
    return page


def measured(name: str, folder: Path) -> Rows:
    return getattr(importlib.import_module(f"speed.{TABLES[name]}"), name)(folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES), metavar="TABLE")
    parser.add_argument("--against", type=os.path.abspath, metavar="FOLDER")
    given = parser.parse_args()
    if not (given.data / "speech").is_dir():
        parser.error(f"{given.data} has no folder named speech. docs/data.md gives the layout.")
    if given.against and not Path(given.against, "audiobayes").is_dir():
        parser.error(f"{given.against} has no sub-folder named audiobayes.")
    for name in given.only:
        table = markdown(alone(measured, name, given.data))
        print(f"{name}\n{table}\n", flush=True)
        if name in IN_THE_MANUAL:
            PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8"), name, table), encoding="utf-8")
        if given.against and name in ("notebook", "shell", "kalman", "demanding"):
            with (
                mock.patch.dict(os.environ, PYTHONPATH=given.against),
                mock.patch.object(sys, "path", [given.against, *sys.path]),
            ):
                print(
                    f"{name}, the other version\n{markdown(alone(measured, name, given.data))}\n", flush=True
                )


if __name__ == "__main__":
    main()
