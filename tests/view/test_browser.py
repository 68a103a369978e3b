"""`spikekit view` as a user meets it, in headless Chromium on a small laptop's screen."""

import os
import shutil
import subprocess
import sys
from dataclasses import replace
from itertools import combinations
from urllib.parse import urlsplit

import handmade
import numpy as np
import pytest
from scenes import folder_bytes

import spikekit
from spikekit import curation

pytestmark = pytest.mark.slow

MARKUP = "<b id=injected>&amp;"
TILES = """async (name) => {
    await new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)))
    const {tiles, box} = (await import("./page.js")).plots[name], {x, y} = box.getBoundingClientRect()
    return tiles.map(({pair, spans, written, left, right, top, bottom}) =>
        ({pair, spans, written, ends: [[x + left, x + right], [y + bottom, y + top]]}))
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


class User:
    def __init__(self, page):
        self.page, self.requests, self.errors = page, [], []
        page.set_default_timeout(120_000)
        page.on("request", lambda request: self.requests.append(request.url))
        page.on("pageerror", lambda error: self.errors.append(error))

    def visit(self, link):
        self.page.goto(link)
        self.page.locator("body[data-drawn]").wait_for()

    def sees(self, text, where="#status"):
        self.page.locator(where).get_by_text(text).first.wait_for()

    def press(self, key, text, where="#status"):
        self.page.keyboard.press(key)
        self.sees(text, where)

    def choose(self, unit, **options):
        self.page.locator(f"#units [data-unit='{unit}']").click(**options)
        self.sees(f"Unit {unit}", "#legend")

    def legend(self):
        self.page.locator("body:not(.busy)").wait_for()
        return self.page.locator("#legend b").all_inner_texts()

    def tiles(self, panel):
        return self.page.evaluate(TILES, panel)

    def point(self, panel, *values, tile=0):
        shown = self.tiles(panel)[tile]
        place = [np.interp(*side) for side in zip(values, shown["spans"], shown["ends"], strict=True)]
        self.page.mouse.move(*place)
        return place

    def lasso(self, panel, corners):
        for number, corner in enumerate(corners):
            self.point(panel, *corner)
            if not number:
                self.page.mouse.down()
        self.page.mouse.up()
        self.sees("Black marks")


@pytest.fixture(scope="module")
def browser_page():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not program and not os.environ.get("SPIKEKIT_NEED_BROWSER"):
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=["--disable-gpu", "--disable-quic"])
        yield browser.new_page(viewport={"width": 1280, "height": 720})


@pytest.fixture
def user(browser_page):
    yield (made := User(browser_page))
    assert not made.errors and {urlsplit(url).hostname for url in made.requests} - {None} == {"127.0.0.1"}


def test_a_curation_outlives_its_server_and_equals_the_same_edits_in_python(user, serve, folder, tmp_path):
    page, before = user.page, folder_bytes(folder)
    words = [sys.executable, "-m", "spikekit", "view", folder, "--no-browser"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as command:
        try:
            user.visit(command.stdout.readline().split()[-1])
            user.sees(MARKUP, "#units")
            user.sees(folder.name, "aside")
            user.press("ArrowDown", "Unit 1", "#legend")  # before any click
            page.locator("#units").get_by_text("SNR").click()  # the keys follow the order in which the table stands
            user.press("ArrowDown", "Unit 4", "#legend")
            user.choose(1)
            user.choose(0, modifiers=["ControlOrMeta"])
            page.get_by_role("button", name="Merge G").click()
            user.sees("Merged units 0 and 1 into 0.")
            user.sees("Split 0?", "#flags")
            user.lasso("amplitudes", [(-0.05, 105), (10.05, 105), (10.05, 180), (-0.05, 180)])
            user.press("k", "off into unit 6.")
            user.choose(2)
            user.press("3", "Labelled unit 2 noise.")
            user.sees("set by the user", "#units")
            assert not page.locator("#injected").count()
        finally:
            command.kill()  # it has no time to tidy up
    user.sees("open the new link")
    user.visit(serve(folder).link)
    user.sees("Went on from 3 edits")
    page.locator("#target").fill("mine")
    user.press("Enter", "Saved as")

    merged = curation.merge(spikekit.load(folder), [0, 1])
    large = merged.groups[0].spikes.amplitudes_uv[merged.groups[0].spikes.clusters == 0] > 105
    expected = curation.relabel(curation.split(merged, 0, large if large.mean() < 0.5 else ~large), 2, "noise")
    saved = folder_bytes(tmp_path / "mine")
    assert saved.pop("report.html") and saved.pop(".spikekit-report.html.checksums")
    assert saved == folder_bytes(expected.save(tmp_path / "python"))
    assert folder_bytes(folder) == before


def test_a_double_click_drops_one_unit_and_the_usual_keys_redo(user, serve, folder):
    user.visit(serve(folder).link)
    user.page.locator("#drop").hover()
    for count in (1, 2):  # slowly, so that the first has been answered
        user.page.mouse.down(click_count=count)
        user.page.mouse.up(click_count=count)
        user.sees("Dropped unit")
    assert user.legend() == ["Unit 1"]
    for redo in ("Control+Shift+Z", "Control+y"):
        user.press("Control+z", "Undone: Dropped unit 0.")
        user.page.keyboard.press(redo)
        user.page.locator("#units [data-unit='0']").wait_for(state="detached")
    assert user.page.locator("#units tbody").count() == 5


def test_a_unit_is_found_in_the_overview_and_cleaned_in_an_enlarged_tile(user, serve, folder):
    page = user.page
    user.visit(serve(folder).link)
    assert [tile["pair"] for tile in user.tiles("clusters")] == [list(pair) for pair in combinations(range(4), 2)]
    place = user.point("clusters", 10, 100, tile=2)
    user.sees("Unit 2", "#tip")
    page.mouse.click(*place)
    user.sees("Unit 2", "#legend")
    page.mouse.dblclick(*user.point("clusters", 150, 10, tile=2))  # on unit 0, which this does not choose
    (whole,) = user.tiles("clusters")
    user.point("clusters", 10, 100)
    page.mouse.wheel(0, -200)
    page.get_by_role("button", name="Zoom out").wait_for()
    (zoomed,) = user.tiles("clusters")
    assert zoomed["pair"] == [0, 3] and (np.ptp(zoomed["spans"], axis=1) < 0.8 * np.ptp(whole["spans"], axis=1)).all()
    user.lasso("clusters", [(4, 94), (16, 94), (16, 106), (4, 106)])
    user.sees("holds the core of unit 2")
    user.press("Delete", "spikes of unit 2. Unit 2:")
    assert user.tiles("clusters")[0]["spans"] == zoomed["spans"] and user.legend() == ["Unit 2"]
    page.get_by_role("button", name="All tiles").click()
    assert len(user.tiles("clusters")) == 6


def test_a_probes_map_and_the_table_are_readable(user, serve, tmp_path):
    page, sorting = user.page, handmade.sorting(handmade.probe(n_cells=14, seconds=15.0)[0], seconds=15.0)
    why = "has no one size, and may be shrunken spikes of unit 3, which fires in bursts all through the recording"
    sorting = replace(sorting, units=tuple(replace(row, reason=why) for row in sorting.units))
    user.visit(serve(sorting.save(tmp_path / "probe")).link)
    page.keyboard.down("ControlOrMeta")
    for row in sorting.units[1:5]:
        page.mouse.click(*user.point("probe", row.x_um, row.y_um))
        user.sees(f"Unit {row.unit}", "#legend")
    page.keyboard.up("ControlOrMeta")
    assert user.legend() == [f"Unit {unit}" for unit in range(5)]
    texts = {word["text"] for word in user.tiles("probe")[0]["written"]}
    assert {"0", "1", "2", "3", "4", "ch0", "ch24", "ch46"} <= texts
    for panel in ("probe", "clusters", "waveforms", "correlograms", "intervals", "amplitudes"):
        for tile in user.tiles(panel):
            assert len(tile["written"]) > 2
            for a, b in combinations(tile["written"], 2):
                assert a["right"] <= b["left"] or b["right"] <= a["left"] or abs(a["top"] - b["top"]) >= 11
    for part in ("html", "#units", "#legend", "#status > div"):
        assert page.locator(part).evaluate("part => part.scrollWidth <= part.clientWidth")
    assert page.locator("#legend").evaluate("part => part.scrollHeight <= part.clientHeight")
