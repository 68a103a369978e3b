"""`spikekit view`: a local page on which a result is looked at and curated."""

from collections.abc import Callable
from pathlib import Path


def serve(result: Path, *, edits: Path | None = None, port: int = 0, ready: Callable[[str, Path], None]) -> None:
    """Serve the page until the process is interrupted. `ready` gets its link, and the file that keeps the edits."""
    from spikekit.view.server import Server
    from spikekit.view.session import Session

    session = Session(result, edits)
    with Server(session, port) as server:
        ready(server.link, session.history.path)
        server.serve_forever()
