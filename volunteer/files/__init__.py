"""Reading the YAML, JSON and CSV files that people write, with errors that name the file and the line."""

from volunteer.files.document import Document
from volunteer.files.fields import Megabytes, Number, Parsed, Percent, Seconds, Whole, Work
from volunteer.files.limits import FileLimits
from volunteer.files.models import load, validate, validate_document
from volunteer.files.table import Table, read_table

__all__ = [
    "Document",
    "FileLimits",
    "Megabytes",
    "Number",
    "Parsed",
    "Percent",
    "Seconds",
    "Table",
    "Whole",
    "Work",
    "load",
    "read_table",
    "validate",
    "validate_document",
]
