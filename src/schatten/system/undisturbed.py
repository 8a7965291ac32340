"""Protects work that cannot be left half done, such as importing a large library or compiling."""

import logging  # noqa: F401  Its own hook at a fork must be the older, so that ours runs first.
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_busy = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_busy.acquire, after_in_parent=_busy.release, after_in_child=_busy.release
    )


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C takes effect at the end."""
    handler, heard = signal.getsignal(signal.SIGINT), []
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    signal.signal(signal.SIGINT, lambda *arguments: heard.append(arguments))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if heard:
            handler(*heard[0])


@contextmanager
def undisturbed() -> Iterator[None]:
    """A fork in another thread waits too: its child would inherit locks that nobody releases."""
    with _busy, uninterrupted():
        yield
