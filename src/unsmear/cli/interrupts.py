"""Stopping cleanly on a signal, even inside a library that swallows KeyboardInterrupt or replaces
it.

Keeping the garbage collector from searching, again and again, the million objects that imports and
plots make.

That is a fifth of a short run. It stays on while events are read, where it is what bounds the
memory.
"""

import gc
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_received: list[int] = []


@contextmanager
def caught() -> Iterator[None]:
    """Ctrl-C, a batch system's stop and a closed terminal all leave this block as
    KeyboardInterrupt.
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
    if _received:
        raise KeyboardInterrupt


def _interrupt(number: int, _: Any) -> None:
    _received.append(number)
    raise KeyboardInterrupt


@contextmanager
def uncollected(*, for_good: bool = False) -> Iterator[None]:
    """Nothing is collected within the block; ``for_good``, nothing that exists by its end is
    searched later.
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
