"""Listening sockets."""

import socket
from contextlib import ExitStack

from fogcache._errors import FogError


def listen(host: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        cause = (error.strerror or str(error)).partition(" (")[0]
        raise FogError(f"cannot listen on {host}:{port}: {cause}") from error


def free_ports(count: int) -> list[int]:
    """Each is left in TIME_WAIT, so for a minute the system gives it to nobody who asks for any.

    A server that names it can have it at once, since servers set SO_REUSEADDR.
    """
    with ExitStack() as stack:
        probes = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        for probe in probes:
            with socket.create_connection(probe.getsockname()) as client:
                probe.accept()[0].close()
                client.recv(1)
        return [probe.getsockname()[1] for probe in probes]
