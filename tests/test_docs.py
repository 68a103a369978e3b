"""The manual's examples run, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import spikekit

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
EXTRAS = {"dask", "distributed", "nixio", "pandas", "pynapple", "pynwb", "spikeinterface"}


def text(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"^```.*?^```", "", text(page), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).lower().replace(" ", "-") for heading in headings}


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return spikekit.synth.generate("demo", tmp_path_factory.mktemp("docs") / "demo", seconds=20)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(text(page))], ids=name)
def test_examples_run(page, demo, tmp_path, monkeypatch):
    """A page's examples share their names, and start in a folder that holds only `demo`."""
    shutil.copytree(demo, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)
    content, names = text(page), {"__name__": "__main__"}
    try:
        for example in EXAMPLE.finditer(content):
            padding = "\n" * content.count("\n", 0, example.start(1))  # so that a traceback names the page's line
            exec(compile(padding + example[1], str(page), "exec"), names)
    except ModuleNotFoundError as error:
        if error.name not in EXTRAS:
            raise
        pytest.skip(f"{error.name} is not installed")
    finally:
        plt.close("all")


@pytest.mark.slow
def test_the_guides_psth_shows_the_silence_after_the_light(data, monkeypatch):
    """This example needs a public recording, so its fence is `py`."""
    monkeypatch.chdir(data)
    exec(re.search(r"```py\n(.*?)```", text(ROOT / "docs" / "guide.md"), re.DOTALL)[1], names := {})
    rates_hz, edges_ms, _ = names["right"].patches[0].get_data()
    plt.close("all")
    assert np.mean(rates_hz[abs(edges_ms[:-1] - 13) < 6]) < 0.1 * np.mean(rates_hz[edges_ms[:-1] < 0])


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_and_pictures_exist(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_every_picture_is_shown():
    pages = "".join(map(text, PAGES))
    assert not [path.name for path in (ROOT / "docs" / "images").iterdir() if f"images/{path.name})" not in pages]


def test_the_library_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)", prose(ROOT / "docs" / "library.md")))
    assert set(spikekit.__all__) <= listed
