"""Build the manual and the course into the folder `site`. Any warning or broken link is a failure."""

import shutil
import sys
import tempfile
import zipfile
from pathlib import Path

import gallery
import links
import nbformat
from sphinx.cmd.build import build_main

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SITE = ROOT / "site"
_COPIED = (
    "LICENSE",
    "CHANGELOG.md",
    "docs/*.md",
    "docs/models/*.md",
    "docs/pictures/*.png",
    "notebooks/*.ipynb",
    "notebooks/*.md",
    "notebooks/solutions/*.md",
    "audio/examples/CREDITS.md",
    "models/trained/CREDITS.md",
)
_SOLUTIONS = """# Solutions

Try an exercise and its check before you read on.

```{toctree}
:glob:
:maxdepth: 1

notebooks/solutions/primer_*
notebooks/solutions/[0-9]*
```
"""


def gather(folder: Path) -> None:
    """Pages keep their places, so that their links work in the repository and on the site alike."""
    for path in (path for pattern in _COPIED for path in ROOT.glob(pattern)):
        copy = folder / path.relative_to(ROOT)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    (folder / "index.md").write_bytes((ROOT / "README.md").read_bytes() + (HERE / "contents.md").read_bytes())
    (folder / "solutions.md").write_text(_SOLUTIONS, encoding="utf-8")
    gallery.write(ROOT, folder)
    for lesson in sorted(folder.glob("notebooks/*.ipynb")):
        offer_download(lesson)


def offer_download(lesson: Path) -> None:
    """Put a link under the lesson's title, to an archive of it and of the helpers that it imports."""
    with zipfile.ZipFile(lesson.with_suffix(".zip"), "w", zipfile.ZIP_DEFLATED) as archive:
        for path in (ROOT / "notebooks" / lesson.name, *sorted(ROOT.glob("notebooks/course/*.py"))):
            archive.write(path, path.relative_to(ROOT / "notebooks"))
    notebook = nbformat.read(lesson, 4)
    title, rest = notebook.cells[0].source.split("\n", 1)
    link = f"{{download}}`Download this notebook, with its helpers <{lesson.stem}.zip>`"
    notebook.cells[0].source = f"{title}\n\n{link}\n{rest}"
    nbformat.write(notebook, lesson)


def main() -> str | None:
    with tempfile.TemporaryDirectory() as scratch:
        source, built = Path(scratch, "source"), Path(scratch, "built")
        gather(source)
        strict = [
            "--quiet",
            "--fail-on-warning",
            "--conf-dir",
            str(HERE),
            "--doctree-dir",
            f"{scratch}/trees",
        ]
        if build_main([*strict, str(source), str(built)]):
            return "Sphinx gave the warnings above."
        if faults := links.faults(built):
            return "\n".join(faults)
        shutil.rmtree(SITE, ignore_errors=True)
        shutil.copytree(built, SITE)
    print(f"Open {SITE / 'index.html'}")
    return None


if __name__ == "__main__":
    sys.exit(main())
