"""The site, the explorer and the report in a real browser. `make browser` runs these, and needs Chromium."""

import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
import zipfile
from pathlib import Path

import nbformat
import numpy as np
import pytest
from audiobayes.audio import Clip
from audiobayes.evaluation import report
from audiobayes.inference import fit
from audiobayes.models import Deformation, LocalGaussian

playwright = pytest.importorskip("playwright.sync_api")
CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
SITE = Path(__file__).parent.parent / "site"
PLAY = (
    "all => Promise.all(all.map(async one => { await one.play(); return one.duration > 0 && !one.paused }))"
)
CUT_OFF = """all => all.filter(one => !one.closest("mjx-container, button")
    && (one === document.documentElement || getComputedStyle(one).overflowX !== "visible")
    && one.scrollWidth > one.clientWidth + 2).map(one => one.tagName + ": " + one.textContent.trim().slice(0, 40))"""


@pytest.fixture
def page():
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=CHROMIUM, args=["--autoplay-policy=no-user-gesture-required"]
        )
        page = browser.new_page(viewport={"width": 1300, "height": 1000})
        page.set_default_timeout(120_000)
        yield page
        if folder := os.environ.get("SCREENSHOTS"):
            page.screenshot(path=f"{folder}/{page.url[:4]}.png", full_page=True)
        browser.close()


def test_the_report_shows_every_figure_and_plays_offline(page, tmp_path, noisy, clean, fitted):
    stereo = Clip([noisy.samples, clean.samples], noisy.rate)
    fits = {
        "<script>": fitted("nuts"),
        "sources": fit(LocalGaussian(pan=(0, 45)), stereo),
        "shifts": fit(Deformation(), clean, "bp"),
    }
    report(fits, tmp_path / "report.html")
    page.context.set_offline(True)
    page.goto((tmp_path / "report.html").as_uri())
    assert page.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth > 500)") == [True] * 6
    assert page.eval_on_selector_all("audio", PLAY) == [True] * 6
    assert "<script>" in page.locator("body").inner_text()


@pytest.mark.skipif(not SITE.exists(), reason="run `make site` first")
def test_every_page_of_the_site_works_offline(page):
    faults = []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("requestfailed", lambda request: faults.append(request.url))
    page.context.set_offline(True)
    for path in sorted(SITE.rglob("*.html")):
        page.goto(path.as_uri())
        if formulae := page.locator("article .math").count():
            page.evaluate("MathJax.startup.promise")
        assert page.locator("article mjx-container").count() == formulae, path
        assert not page.locator("mjx-merror").count(), path
        assert all(page.eval_on_selector_all("img", "all => all.map(one => one.naturalWidth > 100)")), path
        assert all(page.eval_on_selector_all("audio", PLAY)), path
    page.goto(f"{(SITE / 'search.html').as_uri()}?q=phasor")
    page.locator("#search-results").get_by_text("Time-frequency analysis as inference").first.wait_for()
    assert not faults


@pytest.mark.skipif(not SITE.exists(), reason="run `make site` first")
@pytest.mark.parametrize("width", [400, 1000, 1400])
def test_nothing_on_the_site_is_cut_off(page, width):
    page.set_viewport_size({"width": width, "height": 900})
    cut = {}
    for path in sorted(SITE.rglob("*.html")):
        page.goto(path.as_uri())
        page.locator("body[data-fitted]").wait_for()
        if found := page.eval_on_selector_all("html, article *", CUT_OFF):
            cut[path.name] = found[:3]
    assert not cut


@pytest.mark.skipif(not SITE.exists(), reason="run `make site` first")
def test_a_block_can_be_copied_and_a_lesson_downloaded(page):
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    page.goto((SITE / "notebooks" / "01_quick_start.html").as_uri())
    page.locator("button.copybtn").first.click()
    assert page.evaluate("navigator.clipboard.readText()").endswith("prepare()")
    with page.expect_download() as download:
        page.get_by_text("Download this notebook").click()
    assert {"01_quick_start.ipynb", "course/checks.py"} <= set(
        zipfile.ZipFile(download.value.path()).namelist()
    )


def test_clicks_in_jupyter_trace_and_select(page, tmp_path):
    code = """from audiobayes.audio import example
from audiobayes.evaluation import explore
from audiobayes.tasks import decompose
widget = explore(decompose(example("speech").cut(0.2, 1.2), progress=False))
print("at", *(widget._ax.transData - widget._ax.figure.transFigure).transform((0.3, 1500)))
widget"""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    nbformat.write(
        nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)], metadata=kernel),
        tmp_path / "a.ipynb",
    )
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, token = probe.getsockname()[1], secrets.token_hex()
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        f"--port={port}",
    ]
    command += [
        "--LabApp.news_url=",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    private = {name: str(tmp_path / name) for name in ("JUPYTER_CONFIG_DIR", "JUPYTER_RUNTIME_DIR")}
    with subprocess.Popen(
        command, cwd=tmp_path, env=os.environ | private | {"JUPYTER_TOKEN": token}
    ) as server:
        try:
            while server.poll() is None and not list(tmp_path.glob("JUPYTER_RUNTIME_DIR/jpserver*.json")):
                time.sleep(0.2)
            time.sleep(1)
            page.goto(f"http://127.0.0.1:{port}/lab/tree/a.ipynb?token={token}")
            page.get_by_text("| Idle").wait_for()
            page.locator(".jp-Cell .cm-content").first.click()
            page.keyboard.press("Control+Enter")
            picture = page.locator(".audiobayes-explorer")
            picture.wait_for()
            x, y = map(float, page.locator(".jp-OutputArea-output pre").first.inner_text().split()[1:])
            for mode in ("Trace a bin", "Select this voice"):
                page.get_by_label(mode).check()
                before, box = picture.get_attribute("src"), picture.bounding_box()
                picture.click(position={"x": x * box["width"], "y": (1 - y) * box["height"]})
                caption = page.locator(".audiobayes-caption", has_text=mode).inner_text()
                words = caption.split(":")[1].split()
                np.testing.assert_allclose([float(words[0]), float(words[2]) / 1500], [0.3, 1], atol=0.02)
                assert picture.get_attribute("src") != before
            assert page.eval_on_selector_all(".audiobayes-caption audio", PLAY) == [True] * 2
        finally:
            server.terminate()
