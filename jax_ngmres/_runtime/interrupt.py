"""Sees Ctrl-C from one of XLA's threads, while the main thread waits in the user's own `jit`.

Python runs its handlers only on the main thread. `faulthandler` writes to a file at once, and
passes the signal on. So it tells us without taking anything from the process.
"""

import contextlib
import faulthandler
import os
import signal
import threading


class Listener:
    def __init__(self) -> None:
        self._is_wanted = _on_main_thread() and hasattr(faulthandler, "register")
        self._pipe: tuple[int, int] | None = None

    def pressed(self) -> bool:
        """Listens from the first call until `close`."""
        interrupts = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not (self._is_wanted and interrupts) or _on_main_thread():
            return False
        if self._pipe is None:
            self._pipe = os.pipe()
            for end in self._pipe:
                os.set_blocking(end, False)
            faulthandler.register(signal.SIGINT, self._pipe[1], all_threads=False, chain=True)
        with contextlib.suppress(BlockingIOError):
            return bool(os.read(self._pipe[0], 1))
        return False

    def close(self) -> None:
        if self._pipe is not None:
            faulthandler.unregister(signal.SIGINT)
            for end in self._pipe:
                os.close(end)
            self._pipe = None


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()
