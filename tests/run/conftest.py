from types import SimpleNamespace

import pytest
import scenes


@pytest.fixture(scope="session")
def clean():
    return scenes.scene()


@pytest.fixture(scope="session")
def drive_file(tmp_path_factory):
    """Three tetrodes in a raw file: its path, the keywords that sort it, and its scene."""
    path, scene = tmp_path_factory.mktemp("drive") / "drive.raw", scenes.drive(3)
    options = scenes.write_raw(path, scene.traces) | {"groups": 4, "report": False}
    return SimpleNamespace(path=path, options=options, scene=scene, flags=[*scenes.raw_flags(12), "--groups", 4])
