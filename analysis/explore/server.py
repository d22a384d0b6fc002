"""Serve the simulator to this machine alone, with every script from the installed Bokeh."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.server.tornado import BokehTornado
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets

from epiloop.analysis.explore.page import Page
from epiloop.analysis.explore.simulator import Simulator
from epiloop.data_pipeline.errors import InputError

_LOOPBACK = "127.0.0.1"


def serve(simulator: Simulator, port: int, ready: Callable[[str], None]) -> None:
    """Serve until Ctrl-C. `ready` gets the address once the model is compiled."""
    try:
        sockets = bind_sockets(port, _LOOPBACK)
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another --port."
        ) from error
    port = sockets[0].getsockname()[1]

    def build(document: Document) -> None:
        Page(simulator, document)

    async def run() -> None:
        origins = [f"{host}:{port}" for host in (_LOOPBACK, "localhost")]
        site = BokehTornado(Application(FunctionHandler(build)), extra_websocket_origins=origins)
        site.initialize(IOLoop.current())
        HTTPServer(site).add_sockets(sockets)
        site.start()
        ready(f"http://{_LOOPBACK}:{port}/")
        await asyncio.Event().wait()

    with suppress(KeyboardInterrupt):
        simulator.outcome(next(iter(simulator.names)), {})
        asyncio.run(run())
