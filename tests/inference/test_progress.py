import sys
from types import SimpleNamespace

import pytest
from audiobayes.inference import progress


@pytest.fixture
def at(monkeypatch, capsys):
    """Sets the clock, and gives what a log is then told."""
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(progress, "_TICK_SECONDS", 999)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)

    def at(now, advance=lambda _: None, count=0):
        clock.now = now
        advance(count)
        for meter in progress._open:
            meter.log()
        return capsys.readouterr().err

    return at


def test_a_log_hears_of_a_slow_stage_that_has_no_bar_and_not_of_a_quick_one(at):
    with progress.working("fitting", None):
        assert [at(3), at(4.5), at(6), at(9.5)] == ["", "fitting: 4 s so far\n", "", "fitting: 10 s so far\n"]
        assert sum(bool(at(now)) for now in range(10, 3600)) < 70
    with progress.working("fitting", False):
        assert not at(9999)


def test_a_job_of_hours_says_so_at_the_start(at):
    with progress.working("fitting", None), progress.bar("sampling", 100_001, None) as advance:
        assert not at(0.5, advance, 1)
        assert at(3.5, advance, 10) == "sampling: 11 of 100,001 after 4 s, about 8.3 hours left\n"
