"""`spikekit view`: a local page on which a result is looked at and curated. It needs the extra `view`."""

from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path

from spikekit.core.errors import SpikekitError


def serve(result: Path, *, edits: Path | None = None, port: int = 0, ready: Callable[[str, Path], None]) -> None:
    """Serve the page until the process is interrupted. `ready` gets its link, and the file that keeps the edits."""
    if find_spec("bokeh") is None:
        raise SpikekitError('The page needs Bokeh, which is not installed: run pip install ".[view]" in the clone.')
    from spikekit.view.server import run
    from spikekit.view.session import Session

    session = Session(result, edits)
    run(session, port, lambda link: ready(link, session.history.path))
