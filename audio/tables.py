"""A small text table as rows of cells, whatever its encoding and its separator."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from .reading.text import decoded

_LONGEST_LINE = 10_000
_SPACED = re.compile(r'"[^"]*"|\S+(?: time\b)?(?: [(\[][^)\]]*[)\]])?', re.IGNORECASE)


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]


def lines(content: bytes) -> list[str]:
    text = re.sub("[\0\x1a\ufeff]", "", decoded(content))
    return [line[:_LONGEST_LINE] for line in re.split(r"\r\n?|\n", text)]


def readings(text: list[str]) -> Iterator[list[Row]]:
    """The rows under each usual separator in turn. The caller knows what a good row holds, and so chooses."""
    for mark in "\t;|":
        yield from _separated(text, mark)
    # A unit, as in "Start time (s)", stays with its name.
    yield [
        Row(number, line, [cell.strip('"') for cell in _SPACED.findall(line)])
        for number, line in enumerate(text, 1)
    ]
    yield from _separated(text, ",")


def _separated(text: list[str], mark: str) -> Iterator[list[Row]]:
    """With quoted cells that may hold line breaks; and line by line, where a stray quote would swallow rows."""
    rows, before = [], 0
    reader = csv.reader((line + "\n" for line in text), delimiter=mark, skipinitialspace=True, strict=True)
    with suppress(csv.Error):
        for cells in reader:
            rows.append(Row(before + 1, text[before], [cell.strip() for cell in cells]))
            before = reader.line_num
        yield rows
        if mark != "\t":  # Audacity writes a label's quotes as they are
            return
    yield [
        Row(number, line, [cell.strip() for cell in next(csv.reader([line], delimiter=mark), [])])
        for number, line in enumerate(text, 1)
    ]
