"""`spikekit view` as a user meets it: a process of its own, and headless Chromium."""

import http.client
import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from urllib.parse import urlsplit

import handmade
import numpy as np
import pytest
from scenes import folder_bytes

import spikekit
from spikekit import curation

pytest.importorskip("bokeh")
pytestmark = pytest.mark.slow

MARKUP = "<b id=injected>&amp;"
PLACE = """([name, x, y]) => {
    const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name(name))
    const box = view.canvas_view.el.getBoundingClientRect()
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
}"""


@pytest.fixture
def folder(tmp_path):
    """Units 0 and 1 have 150 and 60 µV, and only unit 2 lies between."""
    rng = np.random.default_rng(0)
    trains = [handmade.train(rng, 8, 10) for _ in range(3)]
    cells = [handmade.cell(30, 8, 4, 2), handmade.cell(3, 12, 6, 2), handmade.cell(2, 3, 5, 20)]
    first = replace(handmade.group(trains, cells, name=MARKUP, seconds=10.0), channel_names=(MARKUP, "b", "c", "d"))
    second = handmade.tetrode(1, 10.0, name="t2", first_unit=3, first_channel=4)
    return handmade.sorting(first, second, seconds=10.0).save(tmp_path / "a &amp; b")


@contextmanager
def served(folder):
    """The printed link. The server is killed, and so has no time to tidy up."""
    words = [sys.executable, "-m", "spikekit", "view", folder, "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
        try:
            yield server.stdout.readline().split()[-1]
        finally:
            server.kill()


@pytest.fixture
def page():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program and not os.environ.get("SPIKEKIT_NEED_BROWSER"):
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])
        opened = browser.new_page(viewport={"width": 1500, "height": 850})
        opened.set_default_timeout(120_000)
        yield opened


def test_a_curation_outlives_its_server_and_equals_the_same_edits_in_python(page, folder, tmp_path):
    requests, errors, before = [], [], folder_bytes(folder)
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", lambda error: errors.append(error))

    def shows(text, where="#status"):
        page.locator(where).get_by_text(text).first.wait_for()

    def visit(link):
        page.goto(link)
        page.locator("body[data-keys]").wait_for()

    def click(unit, **options):
        page.locator("#units .slick-cell.l0").get_by_text(str(unit), exact=True).click(**options)
        shows(f"Unit {unit}", "#controls")

    with served(folder) as link:
        visit(link)
        shows(MARKUP, "#units")
        shows(folder.name, "aside")
        page.keyboard.press("ArrowDown")  # before any click
        shows("Unit 1", "#controls")
        page.locator("#units").get_by_text("SNR").click()  # the keys follow the order in which the table stands
        page.keyboard.press("ArrowDown")
        shows("Unit 4", "#controls")
        click(1)
        click(0, modifiers=["ControlOrMeta"])
        page.get_by_role("button", name="Merge").click()
        shows("Merged units 0 and 1 into 0.")
        shows("Before: unit 0 at")
        shows("Split 0?", "#flags")
        corners = [(-0.05, 105), (10.05, 105), (10.05, 180), (-0.05, 180)]
        for number, corner in enumerate(corners):
            page.mouse.move(*page.evaluate(PLACE, ["amplitudes", *corner]), steps=3)
            if not number:
                page.mouse.down()
        page.mouse.up()
        shows("The lasso holds")
        page.keyboard.press("k")
        shows("off into unit 6.")
        click(2)
        page.keyboard.press("Delete")
        shows("Dropped unit 2.")
        page.keyboard.press("z")
        shows("Undone: Dropped unit 2.")
        page.keyboard.press("3")
        shows("Labelled unit 2 noise.")
        shows("set by the user", "#units")
        assert not page.locator("#injected").count()
    with served(folder) as link:
        visit(link)
        shows("Went on from 3 edits")
        page.get_by_role("button", name="Save").click()
        shows("Saved as")

    merged = curation.merge(spikekit.load(folder), [0, 1])
    spikes = merged.groups[0].spikes
    expected = curation.relabel(curation.split(merged, 0, spikes.amplitudes_uv[spikes.clusters == 0] > 105), 2, "noise")
    saved = folder_bytes(tmp_path / f"{folder.name}-curated")
    assert saved.pop("report.html") and saved == folder_bytes(expected.save(tmp_path / "python"))
    assert folder_bytes(folder) == before and not errors
    assert {urlsplit(url).hostname for url in requests} - {None} == {"127.0.0.1"}


def test_only_the_printed_link_is_answered(folder):
    with served(folder) as link:
        address = urlsplit(link)

        def status(path, **headers):
            connection = http.client.HTTPConnection(address.hostname, address.port, timeout=120)
            connection.request("GET", path, headers=headers)
            with connection.getresponse() as response:
                return response.status

        assert address.hostname == "127.0.0.1"
        assert status(address.path) == status(address.path, Origin=f"http://{address.netloc}") == 200
        for path in ("/", "/ws", "/static/js/bokeh.min.js", f"{address.path[:-2]}/", f"/x{address.path}"):
            assert status(path) == 403
        for path in (address.path, f"{address.path}ws"):
            assert status(path, Origin="http://elsewhere.invalid") == 403
            assert status(path, Origin="http://127.0.0.1:1") == 403
            assert status(path, Host=f"elsewhere.invalid:{address.port}") == 403
