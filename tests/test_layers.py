"""Imports point one way, down the layers of docs/architecture.md."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import spikekit

PACKAGE = Path(spikekit.__file__).parent
LAYERS = [
    ["cli"],
    ["live", "study", "validation", "view"],
    ["run"],
    ["report", "export", "plots", "curation"],
    ["tracking"],
    ["synth", "scoring", "quality"],
    ["sorting", "steps"],
    ["io"],
    ["core"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names} | {"_version": len(LAYERS)}


def imported(path):
    """The dotted names that a file imports, in functions too."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def parts_used_by(part):
    paths = [*(PACKAGE / part).rglob("*.py"), *PACKAGE.glob(f"{part}.py")]
    return {name.split(".")[1] for path in paths for name in imported(path) if name.startswith("spikekit.")}


def test_every_part_has_a_layer():
    parts = {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")}
    assert parts - {"__init__", "__main__"} == set(DEPTH)


@pytest.mark.parametrize("part", DEPTH)
def test_imports_point_down(part):
    assert not {used for used in parts_used_by(part) if DEPTH[used] < DEPTH[part]}


def test_the_ground_truth_owes_nothing_to_the_sorter():
    assert not parts_used_by("synth") & {"sorting", "steps", "quality", "scoring"}


def test_type_checkers_see_the_public_names_that_load_lazily():
    homes = dict(name.rsplit(".", 1)[::-1] for name in imported(PACKAGE / "__init__.py") if name.startswith("spikekit"))
    assert set(homes) == set(spikekit.__all__)
    for name, home in homes.items():
        assert getattr(spikekit, name) is getattr(__import__(home, fromlist=[name]), name)


def test_no_two_folders_of_the_sorter_import_each_other():
    auto, uses = "spikekit.sorting.auto.", {}
    for folder in (path.parent for path in (PACKAGE / "sorting" / "auto").glob("*/__init__.py")):
        names = {name for path in folder.rglob("*.py") for name in imported(path) if name.startswith(auto)}
        uses[folder.name] = {name.removeprefix(auto).split(".")[0] for name in names} - {folder.name}
    order = list(TopologicalSorter(uses).static_order())  # raises on a circle
    assert order.index("matching") < order.index("learning")
