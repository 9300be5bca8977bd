"""A consistent copy of a broker's home, as a tar file, whether or not the broker is running.

A blob never changes, but may be removed at any time. So the store is copied after the blobs, and is copied
again if it names one that has gone meanwhile.
"""

import contextlib
import os
import sqlite3
import tarfile
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

from broker.common.errors import BrokerError, InputError
from broker.store.database import BUSY_TIMEOUT, Database, check_version
from broker.store.machines import NEXT_NUMBER

STORE, OTHER_FILES = "store.sqlite", ("gateway.key", "tls.pem", "broker.json", "settings.yaml")
MOST_TRIES = 5
MOST_BATCHES = 1000  # a second, which is more than a broker can accept
_MADE_AT = "backup_made_at"


def back_up(home: Path, target: Path) -> None:
    """An earlier file at `target` is replaced only by a whole one."""
    if not (home / STORE).exists():
        raise InputError(f"{home} holds no broker's store; set BROKER_HOME to the broker's home")
    if target.resolve().is_relative_to(home.resolve()):
        raise InputError(f"{target} is in the broker's home; put the backup somewhere else")
    if target.exists() and not target.is_file():
        raise InputError(f"{target} is not a file; give a name such as broker-home.tar")
    check_version(home / STORE)
    try:
        with tempfile.TemporaryDirectory(prefix=".part-", dir=target.parent) as folder:
            with open(part := Path(folder, "backup"), "wb") as file:
                part.chmod(0o600)
                packed = target.name.endswith((".gz", ".tgz"))
                with tarfile.open(fileobj=file, mode="w:gz" if packed else "w", dereference=True) as archive:
                    _write(home, archive, Path(folder, STORE))
                file.flush()
                os.fsync(file.fileno())
            part.replace(target)
    except (OSError, sqlite3.DatabaseError) as error:
        why = getattr(error, "strerror", None) or error
        raise BrokerError(f"{home} could not be copied to {target}: {why}") from None


def skip_lost_batches(database: Database) -> None:
    """If this store is from a backup, leave out the numbers of the batches and machines since.

    Otherwise a script that kept such an id would read, or cancel, another batch.
    """
    if (made_at := database.get(_MADE_AT)) is not None:
        skipped = round(MOST_BATCHES * max(time.time() - made_at, 1.0))
        with database.transaction() as sql:
            if not sql.execute(
                "UPDATE sqlite_sequence SET seq = seq + ? WHERE name = 'batches'", (skipped,)
            ).rowcount:
                sql.execute("INSERT INTO sqlite_sequence VALUES ('batches', ?)", (skipped,))
            database.set(NEXT_NUMBER, database.get(NEXT_NUMBER, 1) + skipped)
            sql.execute("DELETE FROM meta WHERE key = ?", (_MADE_AT,))


def _write(home: Path, archive: tarfile.TarFile, copy: Path) -> None:
    def add(names: Iterable[str]) -> set[str]:
        added = set()
        for name in names:
            with contextlib.suppress(FileNotFoundError), (home / name).open("rb") as file:
                archive.addfile(archive.gettarinfo(arcname=name, fileobj=file), file)
                added.add(name)
        return added

    added, missing = add([*OTHER_FILES, *(f"blobs/{blob.name}" for blob in home.glob("blobs/*"))]), set[str]()
    for _ in range(MOST_TRIES):
        missing = _copy_store(home / STORE, copy) - added
        added |= add(missing)
        if not (missing := missing - added):
            copy.chmod(0o600)
            return archive.add(copy, STORE)
    raise BrokerError(f"the store names {home / min(missing)}, which is missing, so no backup was made")


def _copy_store(store: Path, copy: Path) -> set[str]:
    """Returns the blobs' files that the copy names."""
    with (
        contextlib.closing(sqlite3.connect(store, timeout=BUSY_TIMEOUT)) as source,
        contextlib.closing(sqlite3.connect(copy)) as copied,
    ):
        source.backup(copied)
        with copied:
            copied.execute("REPLACE INTO meta VALUES (?, ?)", (_MADE_AT, str(time.time())))
        return {
            f"blobs/{digest}" for (digest,) in copied.execute("SELECT digest FROM blobs WHERE data IS NULL")
        }
