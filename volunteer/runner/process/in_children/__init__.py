"""A folder for the end of a task's `PYTHONPATH`."""
