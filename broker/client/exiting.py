"""What a program waits for as it exits, if it never shut its client down."""

import atexit
import os
import sys
import weakref
from concurrent import futures as standard
from typing import Any

from broker.client.callbacks import Callbacks
from broker.client.futures import ResultStream

QUIET_FOR = 5.0  # seconds that it waits before saying why

_watched: weakref.WeakKeyDictionary[Callbacks, weakref.ref[ResultStream] | None] = weakref.WeakKeyDictionary()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_watched.clear)


def wait_at_exit(callbacks: Callbacks, local: ResultStream | None) -> None:
    """Only for what would be lost: callbacks, and the tasks of a cluster that ends with the program."""
    _watched[callbacks] = weakref.ref(local) if local else None
    atexit.unregister(_wait)  # and registered anew, to run before a local cluster's own handler
    atexit.register(_wait)


def _at_stake() -> list[standard.Future[Any]]:
    futures = []
    for callbacks, local in list(_watched.items()):
        futures += callbacks.owed()
        if local and (feed := local()):
            futures += [future for future in feed.unfinished() if not future.done()]
    return futures


def _wait() -> None:
    if hasattr(sys, "last_value") or hasattr(sys, "ps1"):  # an uncaught exception, or someone at a prompt
        return
    try:
        while awaited := _at_stake():
            if left := standard.wait(awaited, QUIET_FOR).not_done:
                print(f"broker: waiting for unfinished tasks ({len(left):,}); Ctrl-C leaves", file=sys.stderr)
                standard.wait(left)
            for callbacks in list(_watched):
                callbacks.wait()
    except KeyboardInterrupt:
        pass
