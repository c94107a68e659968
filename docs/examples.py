"""Run the manual's code, and hold what it prints against what its page shows. With --save, store that instead.

A page's blocks run in order, in one namespace and one empty folder. A `text` block that follows a block of code
is its output, warnings included. A picture that follows is the figure that the block drew, if it drew one.
The words must match. Rounding differs between machines and moves a chain's draws, so a number may be off by a tenth.
After the comment `<!-- varies -->`, which is for timings and noisy estimates, it may be off by a factor of four.
"""

import argparse
import contextlib
import io
import re
import shlex
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from audiobayes import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/**/*.md")) - {ROOT / "docs" / "api.md"})]
RUN_BY_CI = ("make demo", "make test")
_BLOCK = re.compile(
    r"```(?P<language>python|sh)\n(?P<code>.*?)```\n"
    r"(\n(?P<varies><!-- varies -->\n\n)?```text\n(?P<shown>.*?)```\n)?"
    r"(\n!\[[^]]*\]\((?P<picture>[^)]*)\))?",
    re.DOTALL,
)
_NUMBER = re.compile(r"(-?\d+(?:\.\d*)?)")
_WIDTH = 100


def blocks(page: Path) -> list[re.Match[str]]:
    return list(_BLOCK.finditer(page.read_text(encoding="utf-8")))


def printed(block: re.Match[str], names: dict[str, Any]) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: print(f"UserWarning: {message}")
        if block["language"] == "python":
            exec(block["code"], names)
        else:
            for line in block["code"].splitlines():
                _run_command(shlex.split(line, comments=True))
    lines = [line.rstrip() for line in output.getvalue().replace(str(Path.cwd()), "...").splitlines()]
    return "".join((textwrap.fill(line, _WIDTH) if len(line) > _WIDTH else line) + "\n" for line in lines)


def _run_command(words: list[str]) -> None:
    if " ".join(words) not in RUN_BY_CI and (words[0] != "audiobayes" or cli.main(words[1:])):
        raise RuntimeError(f"The command failed, or is not ours: {shlex.join(words)}")


def agrees(shown: str, found: str, varies: bool = False) -> bool:
    """
    >>> agrees("gain 10.0 dB", "gain  10.6 dB"), agrees("gain 10.0 dB", "gain 12.0 dB"), agrees("best", "worse")
    (True, False, False)
    """
    shown_parts, found_parts = _NUMBER.split(shown), _NUMBER.split(found)
    if [part.split() for part in shown_parts[::2]] != [part.split() for part in found_parts[::2]]:
        return False
    for one, other in zip(shown_parts[1::2], found_parts[1::2], strict=True):
        last_digit = 10.0 ** -len(one.partition(".")[2])
        slack = (0.75 if varies else 0.1) * max(abs(float(one)), abs(float(other))) + 1.01 * last_digit
        if abs(float(one) - float(other)) > slack:
            return False
    return True


def check(page: Path, save: bool = False) -> list[str]:
    """The outputs that differ from those shown. With `save` they and the pictures are replaced."""
    text, names, changed = page.read_text(encoding="utf-8"), {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for block in blocks(page):
            plt.close("all")
            found = printed(block, names)
            stored = save and block["shown"] is not None
            if stored or not agrees(block["shown"] or "", found, bool(block["varies"])):
                changed.append((block, found))
            if save and block["picture"] and plt.get_fignums():
                plt.savefig(page.parent / block["picture"], dpi=90, bbox_inches="tight")
    faults = []
    for block, found in reversed(changed):
        if save and block["shown"] is not None:
            text = text[: block.start("shown")] + found + text[block.end("shown") :]
            page.write_text(text, encoding="utf-8")
        else:
            faults.append(f"{page.name} shows:\n{block['shown']}\nbut its code prints:\n{found}")
    return faults


def main() -> str | None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("pages", type=lambda name: Path(name).resolve(), nargs="*", default=PAGES)
    parser.add_argument("--save", action="store_true")
    given = parser.parse_args()
    plt.switch_backend("Agg")
    return "\n".join(fault for page in given.pages for fault in check(page, given.save)) or None


if __name__ == "__main__":
    sys.exit(main())
