import runpy
from pathlib import Path

import pytest
from audiobayes.models import ZOO

ROOT = Path(__file__).parent.parent
EXAMPLES = runpy.run_path(ROOT / "docs" / "examples.py")
PAGES = [page for page in EXAMPLES["PAGES"] if page.parent.name != "site"]


@pytest.mark.tour
@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLES["blocks"](page)], ids=lambda page: page.stem
)
def test_a_page_shows_what_its_code_prints(page, monkeypatch):
    monkeypatch.setenv("AUDIOBAYES_CACHE", "")
    assert not EXAMPLES["check"](page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_block_is_code_that_runs_or_its_output(page):
    checked = sum(1 + (block["shown"] is not None) for block in EXAMPLES["blocks"](page))
    assert page.read_text(encoding="utf-8").count("```") == 2 * checked


def test_wrong_numbers_wrong_words_and_hidden_warnings_are_faults_and_saving_mends_those_shown(tmp_path):
    cases = [
        ("print('gain', 10.5)", "gain 10.0"),
        ("print('gain', 12.5)", "gain 10.0"),
        ("print('worse')", "best"),
        ("import warnings\nwarnings.warn('unmixed')", None),
    ]
    page = tmp_path / "page.md"
    blocks = [
        f"```python\n{code}\n```\n" + f"\n```text\n{shown}\n```\n" * bool(shown) for code, shown in cases
    ]
    page.write_text("\n".join(blocks))
    assert len(EXAMPLES["check"](page)) == 3
    (left,) = EXAMPLES["check"](page, save=True)
    assert "UserWarning: unmixed" in left
    assert EXAMPLES["check"](page) == [left]


def test_each_model_has_a_page():
    assert {page.stem for page in PAGES if page.parent.name == "models"} == set(ZOO)


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) < 18_000
