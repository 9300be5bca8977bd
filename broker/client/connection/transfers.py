"""Large uploads and downloads, which go on from where they stopped when the link or the broker is back."""

import itertools
import secrets
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import httpx

from broker.client.connection import UPLOAD_TIMEOUTS, Connection
from broker.client.connection.progress import transfer_bar


def upload(
    connection: Connection,
    digest: str,
    size: int,
    read: Callable[[], Iterable[bytes]],
    advance: Callable[[int], None],
) -> None:
    """`read` gives the blob's pieces from its start."""
    name, tries, offset, shown = secrets.token_hex(16), itertools.count(), 0, 0

    def rest() -> Iterator[bytes]:
        nonlocal shown
        end = 0
        for piece in read():
            if (end := end + len(piece)) > offset:
                yield piece[max(offset - end + len(piece), 0) :]
                advance(end - shown)
                shown = end

    def attempt(http: httpx.Client) -> None:
        nonlocal offset
        if next(tries):
            offset = min(int(connection.once(http, "GET", f"/v1/uploads/{name}")["size"]), size)
        place, length = {"upload": name, "offset": offset}, {"Content-Length": str(size - offset)}
        connection.once(
            http,
            "PUT",
            f"/v1/blobs/sha256/{digest}",
            content=rest(),
            params=place,
            headers=length,
            timeout=UPLOAD_TIMEOUTS,
        )

    connection.persist(attempt, lambda: offset)


def download(connection: Connection, path: str, file: IO[bytes], title: str, **parameters: Any) -> None:
    """A blob's ETag makes sure that the rest is of the same one, since a result can be retracted."""
    size, tag = 0, None

    def attempt(http: httpx.Client) -> None:
        nonlocal size, tag
        rest = {"Range": f"bytes={size}-", "If-Range": tag} if size and tag else None
        with connection.stream(http, path, rest, **parameters) as response:
            if response.status_code != httpx.codes.PARTIAL_CONTENT:
                size, tag = file.truncate(file.seek(0)), response.headers.get("etag")
            length = size + int(response.headers.get("content-length", 0))
            with transfer_bar(f"Downloading {title}", length) as advance:
                advance(size)
                for piece in response.iter_raw():
                    file.write(piece)
                    size += len(piece)
                    advance(len(piece))

    connection.persist(attempt, lambda: size)
