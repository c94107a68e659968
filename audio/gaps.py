"""Lists of gaps, read by what their columns mean."""

import re
import warnings
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from . import limits, tables
from .errors import InputError
from .output import PathLike
from .tables import Row

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*|,\d+)?|[.,]\d+)(e[+-]?\d{1,2})?", re.IGNORECASE)
_CLOCK = re.compile(r"(?:0 days )?(?:(\d+):)?(\d+):([0-5]?\d(?:[.,]\d+)?)")
_GROUPED = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_SUBTITLE = re.compile(r"\s*(\S+)\s*-->\s*(\S+)")
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")  # not a spreadsheet's error, such as #VALUE!
_NAMES = {
    "start": "start starts begin beginning onset onsets tmin xmin tstart anfang beginn début debut inicio",
    "end": "end ends stop finish tmax xmax tend tstop ende fin",
    "duration": "duration durations dur length len delta dauer länge durée duree duración",
    "offset": "offset offsets",  # an end beside an onset, and a start beside a duration
    "weak start": "from in time timestamp position",
    "weak end": "to out until",
}
_ROLES = {word: role for role, words in _NAMES.items() for word in words.split()}
_FILLER = {"time", "times", "t", "in", "gap", "region", "segment", "event"}
_CLOCK_WORDS = {"h", "hh", "m", "mm", "ss", "ms", "msec", "fff", "mmm"}  # as in "Begin (hh:mm:ss.ms)"
_UNITS = dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0) | dict.fromkeys(
    ["ms", "msec", "millis", "milliseconds"], 1e3
)
_OTHER_UNITS = {"ms", "msec", "milliseconds", "sample", "samples", "frame", "frames"}
_REMEDY = "Put a row on top that names them start and end, or start and duration, in seconds or clock time."


class _Column(NamedTuple):
    at: int
    per_second: float = 1.0


class _Columns(NamedTuple):
    start: _Column
    other: _Column
    lasting: bool = False  # the other column is a duration
    notation: int | None = None  # the column in which Audition says how it wrote the times
    width: int = 0  # of the header


def read_gaps(path: PathLike) -> list[tuple[float, float]]:
    """Read (start, end) in seconds from a label file, a table or subtitles, for `Clip.with_gaps`.

    A table's header must name a start, and an end or a duration. With no header, rows hold a start and
    an end, as Audacity writes them. Any usual encoding, separator and decimal mark is recognised, and
    times may be clock times. Titles, blank rows, comments and further columns are passed over. What
    could be misread is an error that names its line.

    A start may also be named `begin`, `onset`, `tmin`, `from` or `time`; an end `stop`, `offset`, `tmax` or `to`;
    and a duration `length` or `dur`. Samples, frames and beats are refused, unless the table gives their rate. So
    is a time such as `1,500` if its comma could part thousands.
    """
    try:
        text = tables.lines(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the gap list {path}: {error.strerror}. Check the path.") from error
    try:
        rows, columns = _subtitles(text) or _table(text)
        limits.at_most("gaps", len(rows), limits.GAPS, "Cut the recording into parts.")
        _check_thousands(rows, columns)
        gaps = sorted(_gap(row, columns) for row in rows)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    if not gaps:
        raise InputError(f"{path} lists no gaps. Each row must hold a start and an end in seconds.")
    if points := [f"{start:g}" for start, end in gaps if start == end]:
        note = f"{path}: the labels at {', '.join(points[:10])} s are points, which have no length"
        if len(points) == len(gaps):
            raise InputError(f"{note}. Select each stretch to fill, and label that region.")
        warnings.warn(f"{note}, so nothing is filled there.", stacklevel=2)
    return [(start, end) for start, end in gaps if start < end]


def _time(cell: str) -> float | None:
    if clock := _CLOCK.fullmatch(cell):
        return round(3600 * int(clock[1] or 0) + 60 * int(clock[2]) + float(clock[3].replace(",", ".")), 9)
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def _timed(row: Row) -> list[int]:
    return [at for at, cell in enumerate(row.cells) if _time(cell) is not None]


def _subtitles(text: list[str]) -> tuple[list[Row], _Columns] | None:
    rows = [
        Row(number, line, list(cue.groups()))
        for number, line in enumerate(text, 1)
        if (cue := _SUBTITLE.match(line)) and _CLOCK.fullmatch(cue[1])
    ]
    return (rows, _Columns(_Column(0), _Column(1))) if rows else None


def _table(text: list[str]) -> tuple[list[Row], _Columns]:
    """The rows of data, and which of their cells to read."""
    top, rows = max(map(_divided, tables.readings(text)), key=_merit)
    for row in reversed(top):
        if columns := _named(row):
            after = [one for one in top if one.line > row.line and _has_digits(one) and not _is_comment(one)]
            # R writes a name for each row, and none for that column.
            shift = _is_index(rows) and all(
                _timed(one)[1:3] and len(one.cells) == columns.width + 1 for one in rows
            )
            return [one._replace(cells=one.cells[shift:]) for one in after + rows], columns
    for row in top:
        _check_title(row, rows[0] if rows and row is top[-1] else None)
    return rows, _unnamed(rows) if rows else _Columns(_Column(0), _Column(1))


def _divided(rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """What comes before the first row with two times, and the rest."""
    # Audacity puts a label's frequency range on a row of its own, after a backslash.
    rows = [row for row in rows if any(row.cells) and not row.cells[0].startswith("\\")]
    first, headed = 0, False
    for row in rows:
        # A title may hold numbers too, but seldom side by side.
        spacing = [after - before for before, after in pairwise(_timed(row))]
        if (1 in spacing or (headed and spacing)) and not _is_comment(row):
            break
        first, headed = first + 1, headed or _named(row) is not None
    headers = [row.cells for row in rows[:first]]
    return rows[:first], [row for row in rows[first:] if not _is_comment(row) and row.cells not in headers]


def _has_digits(row: Row) -> bool:
    return any(map(str.isdigit, row.text))


def _is_comment(row: Row) -> bool:
    return bool(_COMMENT.match(row.cells[0])) and not re.fullmatch(r"#\d+", row.cells[0])


def _merit(table: tuple[list[Row], list[Row]]) -> tuple[bool, int, int]:
    """Separators may occur in labels too. The right one gives a header that makes sense, or leading times."""
    top, rows = table
    leading = sum(_timed(row)[:2] == [0, 1] for row in rows)
    return (
        any(map(_named, top)) and all(len(row.cells) > 1 for row in rows or top[-1:]),
        leading,
        0 if leading else sum(len(_timed(row)) > 1 for row in rows),
    )


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _named(row: Row) -> _Columns | None:
    """The columns, if this row is a header that leaves no doubt."""
    # NumPy writes its header as a comment.
    names = row.cells[1:] if row.text.startswith("# ") and row.cells[0] == "#" else row.cells
    found: dict[str, list[_Column]] = {}
    for at, name in enumerate(names):
        words = _words(name)
        words = [word for word in words if word not in _CLOCK_WORDS] if "ss" in words else words
        units = [_UNITS[word] for word in words if word in _UNITS]
        rest = [word for word in words if word not in _UNITS]
        rest = [word for word in rest if word not in _FILLER] or rest[:1]
        if len(rest) == 1 and rest[0] in _ROLES:
            found.setdefault(_ROLES[rest[0]], []).append(_Column(at, *units[:1]))
    start = found.get("start") or found.get("weak start") or found.pop("offset", None)
    end = found.get("end") or found.get("weak end") or found.get("offset")
    if not start or not (other := end or found.get("duration")):
        return None
    notation = next((at for at, name in enumerate(names) if _words(name) == ["time", "format"]), None)
    return _Columns(start[0], other[0], not end, notation, len(names))


def _check_title(row: Row, below: Row | None) -> None:
    """A row that is passed over must not be a header that was not understood, nor a first gap that was not."""
    names = [cell for cell in row.cells if cell]
    hints = {_ROLES.get(word) for word in _words(row.text)} & {"start", "end", "duration", "offset"}
    if len(names) > 1 and re.fullmatch(r"[+-]?[\d.,:]+\w*", names[0]):
        raise _unreadable(row)
    # A spreadsheet pads a title with empty cells, and a sentence may have as many words as a row has cells.
    alike = (
        any(row.cells[1:])
        and below is not None
        and (len(row.cells) == len(below.cells) or not _is_prose(row))
    )
    remark = row.text.startswith("# ") and _is_prose(row) and not hints
    other = hints - {"start", "end"} or _OTHER_UNITS.intersection(_words(row.text))
    if (alike and not remark) or (len(hints) > 1 and other):
        raise InputError(
            f"line {row.line}: the columns {', '.join(map(repr, names))} are not times in seconds under "
            f"known names. {_REMEDY}"
        )


def _is_prose(row: Row) -> bool:
    return " ".join(row.text.split()) == " ".join(row.cells) and "\t" not in row.text


def _is_index(rows: list[Row]) -> bool:
    numbers = [int(row.cells[0]) for row in rows if row.cells[0].isdecimal()]
    return len(numbers) == len(rows) > 0 and all(after == before + 1 for before, after in pairwise(numbers))


def _unnamed(rows: list[Row]) -> _Columns:
    """With no header, a start and an end come side by side. A third number leaves that in doubt, unless it fits."""
    first = _timed(rows[0])[0]
    plain = _Columns(_Column(first), _Column(first + 1))
    triples = [
        row.cells[first : first + 3] for row in rows if {first, first + 1, first + 2} <= set(_timed(row))
    ]
    if not triples:
        return plain
    times = [[_time(cell) or 0.0 for cell in triple] for triple in triples]
    one, two, three = (
        {len(re.sub(r"^[^.,]*", "", cell)) for cell in cells} for cells in zip(*triples, strict=True)
    )
    if len(one) == 1 and one == two != {0} and (one != three or one == {7}):  # Audacity writes six decimals
        return plain
    if _is_index(rows) and all(start <= end for _, start, end in times):
        if rows[1:] and three != {0}:
            return _Columns(_Column(1), _Column(2))
    elif three == {0} != two or all(abs(end - start - length) < 0.002 for start, end, length in times):
        return plain
    _check_commas(rows[0], 0)
    raise InputError(
        f"line {rows[0].line}: there is no header, and the columns {', '.join(map(repr, triples[0]))} are "
        f"ambiguous. {_REMEDY}"
    )


def _gap(row: Row, columns: _Columns) -> tuple[float, float]:
    _check_commas(row, columns.width)
    cells, found = dict(enumerate(row.cells)), list[float]()
    notation = "decimal" if columns.notation is None else cells.get(columns.notation, "")
    rate = re.fullmatch(r"([1-9]\d*) Hz", notation)
    for column in columns[:2]:
        cell = cells.get(column.at, "")
        if (value := _time(cell)) is None or not (rate or notation == "decimal"):
            # Reaper lists its markers among its regions, with no end.
            if found and not cell and re.fullmatch(r"M\d+", row.cells[0]):
                return found[0], found[0]
            raise _unreadable(row)
        found.append(value if ":" in cell else value / (int(rate[1]) if rate else column.per_second))
    start, end = found[0], round(sum(found), 9) if columns.lasting else found[1]
    if end < start:
        raise InputError(
            f"line {row.line}: the gap ends at {end:g} s, before it starts at {start:g} s. "
            f"If the columns mean something else: {_REMEDY}"
        )
    return start, end


def _check_thousands(rows: list[Row], columns: _Columns) -> None:
    """1,500 is one and a half to some, and fifteen hundred to others. The other times may tell which."""
    times = [
        (row, row.cells[column.at], column.per_second > 1)
        for row in rows
        for column in columns[:2]
        if column.at < len(row.cells) and _NUMBER.fullmatch(row.cells[column.at])
    ]
    certain = [cell for _, cell, _ in times if not _GROUPED.fullmatch(cell)]
    decimal_marks, has_whole = set("".join(certain)) & set(".,"), any(map(str.isdecimal, certain))
    for row, cell, in_ms in times:
        if not (grouped := _GROUPED.fullmatch(cell)) or grouped[1] in decimal_marks:
            continue
        if decimal_marks or (in_ms and (grouped[1] == "," or has_whole)):
            raise InputError(
                f"line {row.line}: {cell!r} is ambiguous, since its mark may part thousands or decimals. "
                "Write the times with no separator of thousands, and with a decimal point."
            )


def _check_commas(row: Row, width: int) -> None:
    if re.match(r"\s*\d+,\d+,\d+(,|\s*$)", row.text) and len(row.cells) != width:
        raise InputError(
            f"line {row.line}: in {row.text.strip()[:60]!r} a comma may be a decimal mark. Use decimal points."
        )


def _unreadable(row: Row) -> InputError:
    return InputError(
        f"line {row.line}: cannot read {row.text.strip()[:60]!r}. Each row must hold a start and an end, "
        "in seconds or as minutes:seconds."
    )
