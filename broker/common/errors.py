"""The exceptions of the Python interface. A command shows the first two as one line, without a traceback."""

from broker.common.public import public


@public
class InputError(ValueError):
    """Something the user gave is wrong. The message names it and says what to do. Exit status 2."""


@public
class BrokerError(RuntimeError):
    """The broker cannot be reached, or could not do what was asked. Exit status 1."""


@public
class TaskError(Exception):
    """A task failed, and not with an exception that can be raised here. It names the cause and the node."""


@public
class TaskExpired(TaskError):
    """A task with `on_late="drop"` was not run, since it could no longer meet its deadline."""


class RemoteTraceback(Exception):
    """The `__cause__` of an exception from a task: its traceback on the node, as text."""
