import doctest
import importlib
import inspect
import re
import runpy
from collections import Counter
from pathlib import Path

import pytest
import small
from audiobayes.inference.core.program import Program
from audiobayes.models import ZOO, Chord, Hum, LearnedSpeech

ROOT = Path(__file__).parent.parent
PROGRAMS = [*ZOO.values(), Chord, Hum, LearnedSpeech]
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
    for page in [
        ROOT / "README.md",
        *ROOT.glob("docs/**/*.md"),
        *ROOT.glob("notebooks/*.md"),
        ROOT / "CHANGELOG.md",
    ]:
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


def test_no_folder_holds_more_than_sixteen_modules():
    assert max(Counter(path.parent for path in FILES).values()) <= 16


def test_the_models_folder_lists_the_zoo():
    files = {path.stem for path in (ROOT / "models").glob("[!_]*.py")}
    assert files == {kind.__module__.rpartition(".")[2] for kind in ZOO.values()}


@pytest.mark.parametrize("kind", PROGRAMS)
def test_a_program_fits_on_one_screen_with_its_docstring(kind):
    assert len(inspect.getsourcelines(kind.__call__)[0]) <= 50


@pytest.mark.parametrize("name", ZOO)
def test_the_sites_of_the_papers_variant_stand_in_the_programs_body_in_order(name):
    settings = {"binaural": {"threshold_db": -10.0}, "local-gaussian": {"variances": "independent"}}
    program = Program.of(ZOO[name](**settings.get(name, {})), small.case(name)[1], {})
    source = inspect.getsource(ZOO[name].__call__)
    noise = {"noise_db"} if name.endswith("tnmf") else set()  # a part with a program of its own
    places = [source.index(f'("{site}",') for site in program.sites if site not in noise]
    assert places == sorted(places)
