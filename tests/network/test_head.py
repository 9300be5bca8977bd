"""What comes out of the head's sandbox names no file of the broker's."""

import contextlib
from types import SimpleNamespace

from broker.cluster.monitor import Monitor, Presence
from broker.store.blobs import Blobs
from broker.store.database import Database
from volunteer.runner.child import Conditions


def test_a_result_whose_digest_is_a_path_is_not_taken():
    head, told, evicted = SimpleNamespace(send=lambda *order: None), [], []
    presence = Presence("node", "fog", None, 1, evicted.append)
    Monitor(head, told.append).attach(presence, "", "", Conditions(1, 1, 1, 1, None, None, True, False, 1, 1))
    head.on_news(presence.key, "outcomes", [{"id": 1, "size": 1, "digest": "../broker.json"}])
    assert (told, evicted) == ([], ["it misnamed a result"])


def test_a_result_that_is_a_link_is_not_kept(tmp_path):
    with contextlib.closing(Database(tmp_path / "store.sqlite")) as database:
        blobs = Blobs(database, lambda: 0.0, tmp_path, 0)
        (blobs.incoming / "result-1").symlink_to(database.path)
        blobs.adopt(blobs.incoming / "result-1", "0" * 64, 1)
    assert list(blobs.folder.iterdir()) == []
