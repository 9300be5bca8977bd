"""What comes out of the head's sandbox names no file of the broker's."""

import contextlib
import math

import pytest

from broker.common.messages.codec import BadMessage, FrameStream, encode_frame
from broker.common.messages.driver import Ended, FromNode
from broker.store.blobs import Blobs
from broker.store.database import Database


@pytest.mark.parametrize(
    "wrong",
    [{"digest": "../broker.json"}, {"digest": "0" * 64 + "\n"}, {"run_time": math.nan}, {"ending": "won"}],
    ids=str,
)
def test_an_outcome_that_makes_no_sense_is_not_taken(wrong):
    right = {"id": 1, "ending": "succeeded", "run_time": 1.0, "size": 1, "digest": "0" * 64}
    stream = FrameStream(FromNode)
    assert [one.report.outcomes for one in stream.feed(encode_frame(FromNode(1, Ended([right]))))] == [
        [right]
    ]
    with pytest.raises(BadMessage):
        list(stream.feed(encode_frame(FromNode(1, Ended([right | wrong])))))


def test_a_result_that_is_a_link_is_not_kept(tmp_path):
    with contextlib.closing(Database(tmp_path / "store.sqlite")) as database:
        blobs = Blobs(database, lambda: 0.0, tmp_path, 0)
        (blobs.incoming / "result-1").symlink_to(database.path)
        blobs.adopt(blobs.incoming / "result-1", "0" * 64, 1)
    assert list(blobs.folder.iterdir()) == []
