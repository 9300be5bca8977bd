"""The exceptions of the Python interface."""

from volunteer.errors import BrokerError, InputError

__all__ = ["BrokerError", "InputError", "RemoteTraceback", "TaskError", "TaskExpired"]


class TaskError(Exception):
    """A task failed, and not with an exception that can be raised here. It names the cause and the node."""


class TaskExpired(TaskError):
    """A task with `on_late="drop"` was not run, since it could no longer meet its deadline."""


class RemoteTraceback(Exception):
    """The `__cause__` of an exception from a task: its traceback on the node, as text."""
