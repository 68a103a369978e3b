"""Bokeh's server on loopback, behind a gate that only the printed link passes."""

import asyncio
import logging
import secrets
from collections.abc import Awaitable, Callable
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.settings import settings
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler, OutputTransform

from spikekit.core.errors import SpikekitError
from spikekit.view.page import Page
from spikekit.view.session import Session

LOOPBACK = "127.0.0.1"
_HEADERS = {
    # Bokeh needs inline scripts and styles. Nothing may come from another place, and no other page may frame this.
    "Content-Security-Policy": "default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


class _Headers(OutputTransform):
    def transform_first_chunk(self, status_code: int, headers: Any, chunk: bytes, finishing: bool) -> Any:
        headers.update(_HEADERS)
        return status_code, headers, chunk


class _Batch:
    """Bokeh sends each change in a message of its own, and the browser draws in between. This sends them in one."""

    def __init__(self, protocol: Any, socket: Any) -> None:
        self._protocol, self._socket = protocol, socket
        self._events: list[Any] = []

    def add(self, event: Any) -> Awaitable[None]:
        """Bokeh awaits the answers only when an action has made all its changes."""
        self._events.append(event)
        return self._send()

    async def _send(self) -> None:
        events, self._events = self._events, []
        if events:
            await self._socket.send_message(self._protocol.create("PATCH-DOC", events))


class _Gated(BokehTornado):
    """The token is the first part of every address, so scripts and the socket need it too, and no cookie holds it."""

    def __init__(self, application: Application, token: str, port: int) -> None:
        self._token, self._hosts = token, [f"{LOOPBACK}:{port}", f"localhost:{port}"]
        super().__init__({"/": application}, prefix=f"/{token}", extra_websocket_origins=self._hosts, use_index=False)
        self.add_transform(_Headers)

    def find_handler(self, request: HTTPServerRequest, **kwargs: Any) -> Any:
        given, host = request.path.removeprefix("/").partition("/")[0], request.headers.get("Host")
        if (
            secrets.compare_digest(given.encode(), self._token.encode())
            and host in self._hosts
            and request.headers.get("Origin", f"http://{host}") == f"http://{host}"
        ):
            return super().find_handler(request, **kwargs)
        return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})

    def new_connection(self, protocol: Any, socket: Any, *others: Any) -> Any:
        connection = super().new_connection(protocol, socket, *others)
        connection.send_patch_document = _Batch(protocol, socket).add
        return connection

    def log_request(self, handler: Any) -> None:
        """Addresses hold the token, and stay out of the log."""


def run(session: Session, port: int, ready: Callable[[str], None]) -> None:
    try:
        sockets = bind_sockets(port, LOOPBACK)
    except (OSError, OverflowError) as error:
        raise SpikekitError(f"Port {port} cannot be used ({error}): choose another, or leave out --port.") from error
    port, token = sockets[0].getsockname()[1], secrets.token_urlsafe(24)
    settings.resources.set_value("server")  # whatever the user's own settings for Bokeh say
    logging.getLogger("bokeh").setLevel(logging.ERROR)

    def open_page(document: Any) -> None:
        Page(session, document)

    async def serve() -> None:
        gated = _Gated(Application(FunctionHandler(open_page)), token, port)
        listener = HTTPServer(gated)
        listener.add_sockets(sockets)
        BaseServer(IOLoop.current(), gated, listener).start()
        ready(f"http://{LOOPBACK}:{port}/{token}/")
        await asyncio.Event().wait()

    asyncio.run(serve())
