import importlib
from pathlib import Path

import pytest


@pytest.fixture
def timings(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return importlib.import_module("timings")


def test_each_table_has_its_place_in_the_page_and_no_other_text_changes(timings):
    page = before = timings.PAGE.read_text(encoding="utf-8")
    table = timings.markdown([{"a": "x\\1", "b": 0.0301}, {"a": 3, "b": 9.97, "c": 1234.0}])
    assert table == "| a | b | c |\n|---|---|---|\n| x\\1 | 0.030 |  |\n| 3 | 10 | 1,230 |"
    for name in timings.IN_THE_MANUAL:
        page = timings.rewritten(page, name, table)
    assert page.count(table) == page.count("<!-- timings:") == len(timings.IN_THE_MANUAL)
    prose = [[line for line in one.splitlines() if not line.startswith("|")] for one in (before, page)]
    assert prose[0] == prose[1]


def test_a_table_with_no_place_is_refused(timings):
    with pytest.raises(ValueError, match="timings: kalman"):
        timings.rewritten("# Benchmarks\n", "kalman", "| a |")
