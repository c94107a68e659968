import doctest
import importlib
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FOLDERS = ["audio", "models", "inference", "tasks", "evaluation", "cli"]
FILES = [path for folder in FOLDERS for path in sorted((ROOT / folder).rglob("*.py"))]


@pytest.mark.tour
@pytest.mark.parametrize(
    "path", [path for path in FILES if ">>>" in path.read_text()], ids=lambda path: path.stem
)
def test_docstring_examples(path):
    failed, tried = doctest.testmod(
        importlib.import_module(".".join(["audiobayes", *path.relative_to(ROOT).with_suffix("").parts]))
    )
    assert tried > failed == 0


def test_the_api_reference_is_current():
    maker = runpy.run_path(ROOT / "docs" / "make_api.py")
    assert maker["page"]() == maker["PAGE"].read_text(encoding="utf-8"), "run `make docs`"


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/*.md")]:
        for path, anchor in re.findall(
            r"(?<!\[class)\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")
        ):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
                assert anchor in [
                    re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings
                ], (page, anchor)
