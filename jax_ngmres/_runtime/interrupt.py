"""Lets a callback notice Ctrl-C while the main thread is inside a compiled program.

Python runs signal handlers only when the main thread returns to it, but it writes each
signal's number to a wake-up socket at once, and any thread can read that.
"""

import atexit
import contextlib
import functools
import signal
import socket
import threading
from collections.abc import Iterator

_pressed = threading.Event()


@functools.cache
def _sockets() -> tuple[socket.socket, socket.socket]:
    reader, writer = socket.socketpair()
    for end in (reader, writer):
        end.setblocking(False)
        atexit.register(end.detach)  # signals may arrive until the process ends
    return reader, writer


def pressed() -> bool:
    with contextlib.suppress(BlockingIOError):
        if signal.SIGINT in _sockets()[0].recv(4096):
            _pressed.set()
    return _pressed.is_set() and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def forget() -> None:
    pressed()
    _pressed.clear()


@contextlib.contextmanager
def listening(stay: bool) -> Iterator[None]:
    """`stay` keeps listening afterwards, unless that would displace another listener."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.set_wakeup_fd(_sockets()[1].fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        if not stay or previous != -1:
            signal.set_wakeup_fd(previous)
