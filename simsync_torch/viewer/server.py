"""A viser server that only this computer's own pages can reach."""

import io
import os
import socket
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from urllib.parse import urlsplit

import viser
from viser.infra import WebsockClientConnection

from simsync_torch.errors import SimSyncError
from simsync_torch.viewer.contents import Contents
from simsync_torch.viewer.page import Page

HOST, USUAL_PORT = "127.0.0.1", 8080
_LOCAL_NAMES = HOST, "localhost", "::1"


@contextmanager
def serving(contents: Contents, port: int | None = None) -> Iterator[str]:
    """Serve a result until the block ends, and yield the page's address.

    Args:
        port: 0 for any. By default the first free one from 8080 on.
    """
    if port:
        _check_port(port)
    with redirect_stdout(io.StringIO()):  # Viser's banner.
        server = _PrivateServer(USUAL_PORT if port is None else port)
    try:
        if port and server.get_port() != port:  # Viser moves on to the next without a word.
            raise _unavailable(port, "another program has just taken it")
        Page(server, contents)
        yield f"http://{HOST}:{server.get_port()}"
    finally:
        with redirect_stdout(io.StringIO()):
            server.stop()


class _PrivateServer(viser.ViserServer):
    def __init__(self, port: int) -> None:
        super().__init__(HOST, port, verbose=False)
        self._websock_server.on_client_connect(self._refuse_other_sites)

    def request_share_url(self, verbose: bool = True) -> None:
        """Open no tunnel to the internet, whoever asks: hiding the button does not prevent it."""

    async def _refuse_other_sites(self, client: WebsockClientConnection) -> None:
        """A browser lets any site open a websocket to the loopback address, but names that site."""
        connection = self._websock_server._live_connections[client.client_id]
        origins = connection.request.headers.get_all("Origin") if connection.request else []
        if any(urlsplit(origin).hostname not in _LOCAL_NAMES for origin in origins):
            await connection.close(1008, "Open the viewer at its own address.")


def _check_port(port: int) -> None:
    if not 0 < port < 2**16:
        raise SimSyncError(f"port is {port}. Give a number up to 65535, or 0 for any free port.")
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise _unavailable(port, os.strerror(error.errno or 0).lower()) from error


def _unavailable(port: int, why: str) -> SimSyncError:
    return SimSyncError(
        f"Cannot listen on port {port}: {why}. Choose another `port`, or leave it out to get a "
        "free one."
    )
