"""A refused socket against the system's own refusal. All addresses are this test's own."""

import socket

import pytest

from fdp_torch.instrument.isolation.sockets import RefusedSockets
from fdp_torch.instrument.patches import Patches


def ask_and_wait(own, address):
    own.connect(address)
    own.send(b"weights")
    return own.recv(1)


CALLS = {
    "connect": (socket.SOCK_STREAM, lambda own, address: own.connect(address)),
    "connect_ex": (socket.SOCK_STREAM, lambda own, address: own.connect_ex(address)),
    "connect, by UDP": (socket.SOCK_DGRAM, lambda own, address: own.connect(address)),
    "connect_ex, by UDP": (socket.SOCK_DGRAM, lambda own, address: own.connect_ex(address)),
    "sendto": (socket.SOCK_DGRAM, lambda own, address: own.sendto(b"weights", address)),
    "sendto, with flags": (socket.SOCK_DGRAM, lambda own, to: own.sendto(b"weights", 0, to)),
    "sendmsg": (socket.SOCK_DGRAM, lambda own, to: own.sendmsg([b"weights"], [], 0, to)),
    "a question, by UDP": (socket.SOCK_DGRAM, ask_and_wait),
}


def outcome(kind, call, address):
    with socket.socket(socket.AF_INET, kind) as own:
        own.settimeout(5)
        try:
            return call(own, address)
        except OSError as error:
            return type(error), error.args


@pytest.mark.parametrize("name", CALLS)
def test_a_server_gets_nothing_and_looks_like_a_closed_port(name):
    kind, call = CALLS[name]
    with socket.socket(socket.AF_INET, kind) as server:
        server.bind(("127.0.0.1", 0))
        server.setblocking(False)
        address = server.getsockname()
        if kind == socket.SOCK_STREAM:
            server.listen()
        with Patches() as patches:
            RefusedSockets(patches, own_prefixes=())
            refused = outcome(kind, call, address)
        with pytest.raises(BlockingIOError):
            server.accept() if kind == socket.SOCK_STREAM else server.recv(1)
    assert refused == outcome(kind, call, address)


def test_sockets_that_are_connected_already_still_work():
    first, second = socket.socketpair()
    with first, second, Patches() as patches:
        RefusedSockets(patches, own_prefixes=())
        first.sendmsg([b"a tensor"])
        assert second.recv(8) == b"a tensor"
