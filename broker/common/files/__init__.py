"""Reading the YAML, JSON and CSV files that people write, with errors that name the file and the line."""

from broker.common.files.document import Document
from broker.common.files.fields import Megabytes, Number, Parsed, Percent, Seconds, Unset, Whole, Work
from broker.common.files.limits import FileLimits
from broker.common.files.models import load, validate, validate_document
from broker.common.files.table import Table, TooManyRows, read_table

__all__ = [
    "Document",
    "FileLimits",
    "Megabytes",
    "Number",
    "Parsed",
    "Percent",
    "Seconds",
    "Table",
    "TooManyRows",
    "Unset",
    "Whole",
    "Work",
    "load",
    "read_table",
    "validate",
    "validate_document",
]
