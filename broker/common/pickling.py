"""What the client and the runner agree on about pickles."""

from typing import NamedTuple

INLINE_LIMIT = 64_000  # bytes; a larger argument or result travels as a file, in pieces


class Stored(NamedTuple):
    """Stands in a pickled call for an argument, or for the whole call, that is in a file of its own."""

    digest: str
