from types import SimpleNamespace

import pytest
import scenes

from spikekit.cli import run


@pytest.fixture(scope="session")
def clean():
    return scenes.scene()


@pytest.fixture(scope="session")
def drive_file(tmp_path_factory):
    """Three tetrodes in a raw file: its path, the keywords that sort it, and its scene."""
    path, scene = tmp_path_factory.mktemp("drive") / "drive.raw", scenes.drive(3)
    options = scenes.write_raw(path, scene.traces) | {"groups": 4, "report": False}
    return SimpleNamespace(path=path, options=options, scene=scene, flags=[*scenes.raw_flags(12), "--groups", 4])


@pytest.fixture
def command(capsys):
    """Runs a command line in this process."""

    def call(*words):
        status = run([str(word) for word in words])
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return call
