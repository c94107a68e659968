"""Lists of gaps, as Audacity and spreadsheets save them."""

import codecs
import csv
import re
from pathlib import Path

from .errors import InputError
from .output import PathLike

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_COLUMN = re.compile(r"(start|end)[\W_]*(time)?[\W_]*(s|secs?|seconds)?\W*", re.IGNORECASE)
_OTHER_UNIT = re.compile(r"(?<![a-z])(ms|millis\w*|samples?|frames?|duration|length)(?![a-z])", re.IGNORECASE)
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # not a spreadsheet's error, such as #VALUE!
_REMEDY = "Each row must hold a start and an end in seconds."


def read_gaps(path: PathLike) -> list[tuple[float, float]]:
    """Read an Audacity label file, or CSV with `start,end` in seconds, for `Clip.with_gaps`.

    Any usual encoding, separator and decimal mark is recognised. Titles, blank rows, comments and
    further columns are passed over. A row that could be misread is an error that names its line.
    """
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the gap list {path}: {error.strerror}. Check the path.") from error
    gaps: list[tuple[float, float]] = []
    columns, header = (0, 1), ""
    for number, line in enumerate(_decode(content).splitlines(), 1):
        cells = _cells(line)
        # Audacity puts a label's frequency range on a row of its own, after a backslash.
        if not any(cells) or cells[0].startswith("\\") or _COMMENT.match(cells[0]):
            continue
        where = f"{path}, line {number}"
        if not gaps and not any(_NUMBER.fullmatch(cell) for cell in cells[:2] + cells[columns[0] :][:1]):
            named = {
                match[1].lower(): at for at, cell in enumerate(cells) if (match := _COLUMN.fullmatch(cell))
            }
            if len(named) == 2:
                columns, header = (named["start"], named["end"]), line
            elif len(list(filter(None, cells))) > 1 and _OTHER_UNIT.search(line) and "start" in line.lower():
                raise InputError(f"{where}: the columns {line.strip()!r} are not times in seconds. {_REMEDY}")
            elif re.match(r"[+-]?[\d.,:]+\w*$", cells[0]) and len(cells) > 1:
                raise InputError(f"{where}: cannot read {line.strip()[:60]!r}. {_REMEDY}")
            continue
        gaps.append(_gap(line, cells, columns, header, where))
    if not gaps:
        raise InputError(f"{path} lists no gaps. {_REMEDY}")
    return sorted(gaps)


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le", "replace")
    # Only digits matter, so labels in a legacy code page may be garbled.
    return content.decode("utf-8-sig", "replace").rstrip("\x1a")


def _cells(line: str) -> list[str]:
    """Split at the separator that gives the most numbers, or failing that the most cells."""
    line = line.replace("\0", "")[:10_000]
    splits = [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for mark in "\t;|"]
    splits += [line.split(), next(csv.reader([line], skipinitialspace=True), [])]
    splits = [[cell.strip() for cell in cells] for cells in splits]
    # Separators may also occur in a label, so a split that begins with two numbers comes first.
    for cells in sorted(splits, key=lambda cells: not all(map(_NUMBER.fullmatch, cells[:2]))):
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell) and not cell.endswith(",")]
        if len(numbers) >= 2 and (cells is not splits[3] or cells[:2] == numbers[:2]):
            return cells
    return next((cells for cells in splits[:3] if len(cells) > 1), splits[4])


def _gap(
    line: str, cells: list[str], columns: tuple[int, int], header: str, where: str
) -> tuple[float, float]:
    if len(cells) <= max(columns) or not all(_NUMBER.fullmatch(cells[at]) for at in columns):
        raise InputError(f"{where}: cannot read {line.strip()[:60]!r}. {_REMEDY}")
    if re.match(r"\s*\d+,\d+,\d+(,|\s*$)", line) and len(cells) != len(_cells(header)):
        raise InputError(
            f"{where}: in {line.strip()[:60]!r} a comma may be a decimal mark. Use decimal points."
        )
    start, end = (float(cells[at].replace(",", ".")) for at in columns)
    if end < start:
        raise InputError(f"{where}: the gap ends at {end:g} s, before it starts at {start:g} s. {_REMEDY}")
    return start, end
