from types import SimpleNamespace

import pytest
import scenes
from streams import ids_of


@pytest.fixture(scope="session")
def baseline(tmp_path_factory):
    """A tetrode's three cells, sorted and saved. `ids` has the unit of each."""
    scene, folder = scenes.scene(), tmp_path_factory.mktemp("baseline") / "result"
    sorting = scene.sort(out=folder, report=False)
    return SimpleNamespace(sorting=sorting, folder=folder, scene=scene, ids=ids_of(sorting, scene.trains))


@pytest.fixture(scope="session")
def later():
    """Other spikes of the same cells."""
    return scenes.scene(seed=1, seconds=4)
