"""Serve the simulator to this machine alone. The page loads nothing from anywhere else."""

import threading
import time
import webbrowser
from contextlib import ExitStack, suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import quote

from epiloop.analysis.explore import downloads
from epiloop.analysis.explore.page import page, results
from epiloop.analysis.explore.simulator import Simulator
from epiloop.analysis.explore.state import State, read_state
from epiloop.data_pipeline.errors import InputError

_LOOPBACK = "127.0.0.1"
_FILES = {"/numbers": downloads.numbers, "/scenario": downloads.scenario}


class Server(ThreadingHTTPServer):
    """Listens from the moment that it is made. Port 0 takes any free one."""

    def __init__(self, simulator: Simulator, port: int = 0) -> None:
        try:
            super().__init__((_LOOPBACK, port), _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot listen on port {port}: {error.strerror}. Choose another --port."
            ) from error
        self.simulator = simulator
        self.one_at_a_time = threading.Lock()  # a single run already uses every core

    @property
    def address(self) -> str:
        return f"http://{_LOOPBACK}:{self.server_port}/"

    def state(self, query: str) -> State:
        return read_state(query, self.simulator.levers, self.simulator.names)


class _Handler(BaseHTTPRequestHandler):
    server: Server

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        simulator = self.server.simulator
        # Another site could point a name of its own at this address, and so read the results.
        if self.headers.get("Host", "").partition(":")[0] not in (_LOOPBACK, "localhost"):
            return self._send(HTTPStatus.FORBIDDEN, f"Open {self.server.address}")
        if path == "/":
            return self._send(HTTPStatus.OK, page(simulator), "text/html")
        if path not in ("/results", *_FILES):
            return self._send(HTTPStatus.NOT_FOUND, "There is no such page.")
        try:
            state = self.server.state(query)
            with self.server.one_at_a_time:
                if path == "/results":
                    return self._send(HTTPStatus.OK, results(simulator, state), "text/html")
                name, text = _FILES[path](simulator, state)
            return self._send(HTTPStatus.OK, text, file=name)
        except InputError as error:
            return self._send(HTTPStatus.BAD_REQUEST, str(error))

    def _send(self, status: int, text: str, kind: str = "text/plain", file: str = "") -> None:
        body = text.encode()
        with suppress(ConnectionError):  # the page was closed or reloaded meanwhile
            self.send_response(status)
            self.send_header(
                "Content-Type", f"{'application/octet-stream' if file else kind}; charset=utf-8"
            )
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Cache-Control", "no-store")
            self.send_header("X-Content-Type-Options", "nosniff")
            if file:
                self.send_header(
                    "Content-Disposition", f"attachment; filename*=UTF-8''{quote(file)}"
                )
            self.end_headers()
            self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Keep the terminal quiet."""


class Serving:
    """A simulator that answers in the background, with its model compiled, until it is closed."""

    def __init__(self, simulator: Simulator, port: int = 0) -> None:
        with ExitStack() as undone:
            self._server = undone.enter_context(Server(simulator, port))
            results(simulator, self._server.state(""))
            self.address, self.notes = self._server.address, simulator.findings.lines()
            undone.pop_all()
        self._thread = threading.Thread(target=self._server.serve_forever, daemon=True)
        self._thread.start()

    def __repr__(self) -> str:
        return f"<Simulator at {self.address}{'' if self._thread.is_alive() else ', closed'}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def open(self) -> None:
        """Open the page in a browser."""
        webbrowser.open(self.address)

    def wait(self) -> None:
        """Return on Ctrl-C, or when it is closed."""
        with suppress(KeyboardInterrupt):
            while self._thread.is_alive():
                time.sleep(0.2)

    def close(self) -> None:
        """Stop answering, and free the port."""
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()
