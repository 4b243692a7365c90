"""Let Ctrl-C end a compiled loop that calls the host.

Python handles a signal only on its main thread, which is waiting for that loop. But the signal's
number is written at once to the *wakeup* socket, and a callback on any thread can look there.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Iterator

_readers: list[socket.socket] = []


def _signals(reader: socket.socket) -> bytes:
    try:
        return reader.recv(4096, socket.MSG_PEEK)
    except OSError:  # there are none
        return b""


def is_pending() -> bool:
    return any(signal.SIGINT in _signals(reader) for reader in _readers)


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Hold `KeyboardInterrupt` back until the block ends, unless the program has its own plans."""
    usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not usual or threading.current_thread() is not threading.main_thread():
        yield
        return
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        # An exception inside a callback would reach the caller as a failure of XLA.
        signal.signal(signal.SIGINT, lambda *_: None)
        earlier = signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
        _readers.append(reader)
        try:
            yield
        finally:
            _readers.remove(reader)
            signal.set_wakeup_fd(earlier)
            signal.signal(signal.SIGINT, signal.default_int_handler)
            numbers = _signals(reader)
            if numbers and earlier >= 0:  # an event loop waits for them there
                with contextlib.suppress(OSError):
                    os.write(earlier, numbers)
        if signal.SIGINT in numbers:
            raise KeyboardInterrupt
