"""Keeping Python's sockets from the network, on any system.

To the program, every address looks like a port on which nobody listens: `connect` raises,
`connect_ex` returns the error's number, and a datagram is sent and lost. Compiled code is
left to the kernel; see `connections`.
"""

import errno
import os
import socket
from collections.abc import Callable

from fdp_torch.instrument.patches import Patches

_LOOPBACK = {socket.AF_INET: "127.0.0.1", socket.AF_INET6: "::1"}
# sendmsg(buffers, ancdata, flags, address) names an address only with all four.
_SENDMSG_ARGUMENTS = 4


class RefusedSockets:
    """Wraps each method of a socket that names an address, for as long as ``patches`` last.

    Args:
        patches: undoes the wrapping.
        own_prefixes: a Unix socket whose name begins with one of these can still be reached.
    """

    def __init__(self, patches: Patches, own_prefixes: tuple[str, ...]) -> None:
        self._patches = patches
        self._own_prefixes = own_prefixes
        self._dead_ends: dict[int, socket.socket] = {}
        self._connect = socket.socket.connect
        patches.wrap(socket.socket, "connect", self._with_address)
        patches.wrap(socket.socket, "connect_ex", self._connect_ex)
        patches.wrap(socket.socket, "sendto", self._with_address)
        if hasattr(socket.socket, "sendmsg"):
            patches.wrap(socket.socket, "sendmsg", self._sendmsg)

    def _with_address(self, original: Callable[..., int], own: socket.socket, *args: object) -> int:
        """Make a call whose last argument is an address."""
        *others, address = args
        if isinstance(address, str | bytes) and os.fsdecode(address).startswith(self._own_prefixes):
            return original(own, *args)
        if own.type == socket.SOCK_DGRAM and own.family in _LOOPBACK:
            return original(own, *others, self._dead_end(own.family))
        raise ConnectionRefusedError(errno.ECONNREFUSED, os.strerror(errno.ECONNREFUSED))

    def _connect_ex(self, original: Callable[..., int], own: socket.socket, address: object) -> int:
        try:
            return self._with_address(original, own, address)
        except ConnectionRefusedError:
            return errno.ECONNREFUSED

    def _sendmsg(self, original: Callable[..., int], own: socket.socket, *args: object) -> int:
        if len(args) < _SENDMSG_ARGUMENTS or args[-1] is None:
            return original(own, *args)
        return self._with_address(original, own, *args)

    def _dead_end(self, family: socket.AddressFamily) -> object:
        """The address of a port that this process holds, and at which no datagram is accepted."""
        if family not in self._dead_ends:
            end = self._patches.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            end.bind((_LOOPBACK[family], 0))
            # A socket that is connected to itself is a closed port to all others.
            self._connect(end, end.getsockname())
            self._dead_ends[family] = end
        return self._dead_ends[family].getsockname()
