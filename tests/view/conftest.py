from contextlib import ExitStack
from threading import Thread

import pytest

from spikekit.view.server import Server
from spikekit.view.session import Session


@pytest.fixture
def serve():
    """Starts a server for a result folder in this process, and stops it after the test."""

    def started(folder):
        server = stack.enter_context(Server(Session(folder)))
        Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        stack.callback(server.shutdown)
        return server

    with ExitStack() as stack:
        yield started
