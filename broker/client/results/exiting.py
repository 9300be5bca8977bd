"""What a program waits for as it exits, if it never shut its client down."""

import atexit
import os
import sys
import weakref
from concurrent import futures as standard
from typing import Any

from broker.client.results.callbacks import Callbacks
from broker.client.results.futures import ResultStream

NOTICE_AFTER = 5.0  # seconds of waiting before the user is told why

_watched: weakref.WeakKeyDictionary[Callbacks, weakref.ref[ResultStream] | None] = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_watched.clear)


def wait_at_exit(callbacks: Callbacks, local: ResultStream | None) -> None:
    """Have the program wait, as it exits, for what would otherwise be lost.

    That is its callbacks, and the tasks of a local cluster, which ends with the program.
    """
    _watched[callbacks] = weakref.ref(local) if local else None
    atexit.unregister(_wait)  # registering it again makes it run before a local cluster's own handler
    atexit.register(_wait)


def _worth_waiting_for() -> list[standard.Future[Any]]:
    futures = []
    for callbacks, local in list(_watched.items()):
        futures += callbacks.outstanding()
        if local and (stream := local()):
            futures += [future for future in stream.unfinished() if not future.done()]
    return futures


def _wait() -> None:
    if hasattr(sys, "last_value") or hasattr(sys, "ps1"):  # an uncaught exception, or someone at a prompt
        return
    try:
        while awaited := _worth_waiting_for():
            if left := standard.wait(awaited, NOTICE_AFTER).not_done:
                print(f"broker: waiting for unfinished tasks ({len(left):,}); Ctrl-C leaves", file=sys.stderr)
                standard.wait(left)
            for callbacks in list(_watched):
                callbacks.wait()
    except KeyboardInterrupt:
        pass
