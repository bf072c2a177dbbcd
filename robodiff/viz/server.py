"""A small web server for one page, its stream of frames, and what is done to its controls.

meshcat's own server listens on every network interface and runs as a process that can outlive its parent.
"""

import contextlib
import ipaddress
import json
import math
import os
import select
import socket
import socketserver
import threading
import time
from collections.abc import Iterator, Sequence
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from robodiff.viz.controls import Control
from robodiff.viz.description import FRAME_PERIOD

_GRACE = 0.3  # s that connections get to deliver the last frame
_RELOAD = 3.0  # s that a page may take to come back
_LONGEST_MESSAGE = 100  # bytes


class Server(socketserver.TCPServer):
    """Serves `page` at / and the newest frame at /frames, and takes posts at /controls. `close` joins its threads."""

    allow_reuse_address = os.name == "posix"  # on Windows it would share a port that is in use

    def __init__(self, page: bytes, controls: Sequence[Control], host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.page, self.controls = page, controls
        self._last_watched = -math.inf
        self._frame: dict[str, Any] | None = None
        self._closing = threading.Event()
        self._connections: dict[threading.Thread, socket.socket] = {}
        super().__init__((host, port), _Handler)
        self._listener = threading.Thread(target=self.serve_forever, args=(0.05,), name="viewer", daemon=True)
        self._listener.start()

    def publish(self, frame: dict[str, Any]) -> None:
        """Replace the newest frame. A slow browser skips frames, and never holds the caller up."""
        self._frame = frame

    def is_watched(self) -> bool:
        return not self._closing.is_set() and time.monotonic() < self._last_watched + _RELOAD

    def frames(self, connection: socket.socket) -> Iterator[dict[str, Any]]:
        """Yield the newest frame whenever it has changed, at most once a frame period, until either side closes."""
        sent, closing = None, False
        # A page sends nothing after its request, so the connection becomes readable only by ending.
        while not closing and not select.select([connection], [], [], 0)[0]:
            self._last_watched = time.monotonic()
            closing = self._closing.wait(FRAME_PERIOD)
            frame = self._frame
            if frame is not None and frame is not sent:
                yield frame
            sent = frame

    def answers_to(self, host_header: str) -> bool:
        """On loopback, refuse other names: a web site could point its own name here to read the page."""
        if not _is_loopback(self.socket.getsockname()[0]):
            return True
        name = host_header if host_header.endswith("]") else host_header.rsplit(":", 1)[0]
        return name.lower() == "localhost" or _is_loopback(name.strip("[]"))

    def close(self) -> None:
        """Stop listening, end every connection and join every thread."""
        self._closing.set()
        self.shutdown()
        self._listener.join()
        deadline = time.monotonic() + _GRACE
        for thread, connection in self._connections.items():
            thread.join(max(0.0, deadline - time.monotonic()))
            with contextlib.suppress(OSError):  # most have closed by themselves
                connection.shutdown(socket.SHUT_RDWR)
            thread.join()
        self.server_close()

    def process_request(self, request: Any, client_address: Any) -> None:
        # ThreadingMixIn can neither join daemon threads nor wake one that waits on an idle connection.
        def serve() -> None:
            with request, contextlib.suppress(OSError):  # a browser may leave at any moment
                self.finish_request(request, client_address)

        thread = threading.Thread(target=serve, name="viewer connection", daemon=True)
        thread.start()
        self._connections = {t: c for t, c in self._connections.items() if t.is_alive()} | {thread: request}


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if not self.server.answers_to(self.headers.get("Host", "")):
            self.send_error(HTTPStatus.FORBIDDEN, explain="Open this page as localhost")
        elif path == "/":
            self._begin("text/html; charset=utf-8")
            self.wfile.write(self.server.page)
        elif path == "/frames":
            self._begin("text/event-stream")
            for frame in self.server.frames(self.connection):
                self.wfile.write(f"data: {json.dumps(frame)}\n\n".encode())
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def do_POST(self) -> None:
        """Takes `[control, stop]`."""
        # A browser lets no other site post JSON here without asking first, and asking is never answered.
        is_own = self.server.answers_to(self.headers.get("Host", ""))
        if not is_own or self.headers.get_content_type() != "application/json":
            self.send_error(HTTPStatus.FORBIDDEN, explain="Only the viewer's own page may use its controls")
        elif self.path != "/controls":
            self.send_error(HTTPStatus.NOT_FOUND)
        else:
            try:
                length = min(max(int(self.headers.get("Content-Length", 0)), 0), _LONGEST_MESSAGE)
                index, stop = json.loads(self.rfile.read(length))
                dict(enumerate(self.server.controls))[index]._receive(stop)
            except (ValueError, TypeError, KeyError):
                self.send_error(HTTPStatus.BAD_REQUEST, explain="Post the numbers of a control and of one of its stops")
            else:
                self._begin("text/plain")

    def log_message(self, format: str, *args: Any) -> None:
        """Keep requests off the user's terminal."""

    def _begin(self, content_type: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", content_type)
        self.send_header("Cache-Control", "no-store")
        self.end_headers()


def _is_loopback(address: str) -> bool:
    try:
        return ipaddress.ip_address(address).is_loopback
    except ValueError:
        return False
