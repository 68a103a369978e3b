"""A server on loopback, behind a gate that only the printed link passes."""

import json
import logging
import os
import secrets
import sys
from functools import lru_cache
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from importlib.resources import files
from socketserver import ThreadingTCPServer
from typing import Any

from spikekit.core.errors import SpikekitError, one_line
from spikekit.view.drawing import to_json
from spikekit.view.page import Page
from spikekit.view.session import Session

logger = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"
_MOST_TABS = 32  # the one that has been silent longest is forgotten, and starts afresh if it comes back
_MOST_BYTES = 2**22  # of a request; a long lasso has a hundredth of that
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript"}  # Windows's own list may lack the last
_HEADERS = {
    # Nothing may come from another place, and no other page may frame this.
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_OLD_LINK = (
    "This link does not open the page. spikekit view prints a new link each time it starts: open the one that is now "
    "in its terminal. Your edits are kept, and the new page goes on from them."
)


class Server(ThreadingTCPServer):
    """The token is the first part of every address, so scripts need it too, and no cookie holds it."""

    daemon_threads = True
    request_queue_size = 32
    allow_reuse_address = os.name != "nt"  # on Windows it would let two servers share a port

    def __init__(self, session: Session, port: int = 0) -> None:
        try:
            super().__init__((LOOPBACK, port), _Handler)
        except (OSError, OverflowError) as error:
            raise SpikekitError(
                f"Port {port} cannot be used ({error}): choose another, or leave out --port."
            ) from error
        port, self.token = self.server_address[1], secrets.token_urlsafe(24)
        self.hosts = [f"{LOOPBACK}:{port}", f"localhost:{port}"]
        self.link = f"http://{self.hosts[0]}/{self.token}/"
        self.assets = {path.name: path.read_bytes() for path in (files("spikekit.view") / "static").iterdir()}

        @lru_cache(_MOST_TABS)
        def page_of(tab: str) -> Page:
            with session.lock:
                return Page(session)

        self.page_of = page_of

    def handle_error(self, request: Any, client_address: Any) -> None:
        if not isinstance(sys.exception(), ConnectionError):  # a tab was closed
            super().handle_error(request, client_address)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        name = self._admitted()
        if name == "" and not self.path.partition("?")[0].endswith("/"):
            self._send(HTTPStatus.FOUND, b"", Location=f"/{self.server.token}/")
        elif name is not None and (name := name or "page.html") in self.server.assets:
            self._send(HTTPStatus.OK, self.server.assets[name], _TYPES.get(name.rpartition(".")[2], "text/plain"))
        elif name is not None:
            self._send(HTTPStatus.NOT_FOUND, b"There is no such file.")

    def do_POST(self) -> None:
        if self._admitted() is None:
            return
        try:
            if not 0 < (length := int(self.headers.get("Content-Length", 0))) <= _MOST_BYTES:
                raise ValueError(f"it has {length} bytes")
            asked = json.loads(self.rfile.read(length))
            tab, action, arguments = str(asked["tab"]), str(asked["action"]), list(asked["arguments"])
        except (ValueError, KeyError, TypeError) as error:
            return self._send(HTTPStatus.BAD_REQUEST, f"The page did not send this ({one_line(error)}).".encode())
        try:
            answer = to_json(self.server.page_of(tab).act(action, *arguments, order=asked.get("order")))
        except Exception as error:
            logger.exception("The page could not be drawn.")
            words = f"{one_line(error)} (a fault in spikekit: please report it)."
            return self._send(HTTPStatus.INTERNAL_SERVER_ERROR, words.encode(errors="replace"))
        return self._send(HTTPStatus.OK, answer, "application/json")

    def _admitted(self) -> str | None:
        """The address after the token. A request that may not pass is answered here."""
        token, _, name = self.path.partition("?")[0].removeprefix("/").partition("/")
        host = self.headers.get("Host")
        if (
            secrets.compare_digest(token.encode(), self.server.token.encode())
            and host in self.server.hosts
            and self.headers.get("Origin", f"http://{host}") == f"http://{host}"
        ):
            return name
        self._send(HTTPStatus.FORBIDDEN, _OLD_LINK.encode())
        return None

    def _send(self, code: HTTPStatus, body: bytes, kind: str = "text/plain", **headers: str) -> None:
        self.send_response(code)
        headers |= {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | headers).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Addresses hold the token, and stay out of the log."""
