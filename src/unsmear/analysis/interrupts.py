"""What a run does to the interpreter: it catches signals, and pauses the garbage collector."""

import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received: list[int] = []


@contextmanager
def caught() -> Iterator[None]:
    """Turn Ctrl-C, a batch system's stop and a closed terminal into KeyboardInterrupt.

    The block ends so even if a library swallows the exception, or raises another in its place.
    """
    stops = [
        getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
    ]
    # A signal that is ignored, as under nohup, stays so.
    before = {
        stop: signal.signal(stop, _interrupt)
        for stop in stops
        if threading.current_thread() is threading.main_thread()
        and signal.getsignal(stop) in (signal.SIG_DFL, signal.default_int_handler)
    }
    try:
        yield
    except Exception:
        check()
        raise
    finally:
        _received.clear()
        for stop, handler in before.items():
            signal.signal(stop, handler)


def check() -> None:
    """Raise KeyboardInterrupt if a signal has come since `caught` began."""
    if _received:
        raise KeyboardInterrupt


def _interrupt(number: int, _: Any) -> None:
    _received.append(number)
    raise KeyboardInterrupt


@contextmanager
def uncollected(*, for_good: bool = False) -> Iterator[None]:
    """Pause the garbage collector; with ``for_good``, it never searches what exists by the end.

    Searching the million objects that imports and plots make takes a fifth of a short run. The
    collector must stay on while events are read, where it is what bounds the memory.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if for_good:
            gc.freeze()
        if was_on:
            gc.enable()
