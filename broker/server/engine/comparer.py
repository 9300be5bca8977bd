"""Compares decoded results in a process of its own, since a guest's may be made to be slow or large.

As a program, it reads a `Question` from each line, and answers with a line of 1 or 0.
"""

import asyncio
import contextlib
import io
import json
import logging
import os
import sys
from pathlib import Path
from typing import IO, Any, cast

from msgspec import Struct

from broker.common import data
from broker.common.messages.attempts import Outcome, fetched_name, size_of
from broker.common.messages.codec import decode_line, encode_line
from broker.common.system import processes
from broker.server.engine import comparing

log = logging.getLogger(__name__)

TIMEOUT, TIMEOUT_A_MB = 20.0, 0.5  # seconds, after which two values count as different


class Value(Struct):
    inline: bytes | None
    path: str | None


class Question(Struct):
    values: tuple[Value, Value]
    tolerance: float
    json: bool


class Comparer:
    """Starts its process when it is first needed."""

    def __init__(self, incoming: Path) -> None:
        self._incoming, self._turn = incoming, asyncio.Lock()
        self._process: asyncio.subprocess.Process | None = None

    def _value(self, outcome: Outcome) -> Value:
        if "digest" not in outcome:
            return Value(outcome.get("value", b""), None)
        return Value(None, str(self._incoming / fetched_name("result", outcome["id"], outcome["digest"])))

    async def same(self, one: Outcome, other: Outcome, tolerance: float, as_json: bool) -> bool:
        question = Question((self._value(one), self._value(other)), tolerance, as_json)
        async with self._turn:
            process = await self._started()
            assert process.stdin and process.stdout
            process.stdin.write(encode_line(question))
            with contextlib.suppress(TimeoutError):
                patience = TIMEOUT + TIMEOUT_A_MB * (size_of(one) + size_of(other))
                if answer := await asyncio.wait_for(process.stdout.readline(), patience):
                    return answer == b"1\n"
            log.warning("Two results could not be compared in time, and count as different.")
            self.close()
            await process.wait()
            return False

    async def _started(self) -> asyncio.subprocess.Process:
        """It waits for as long as it takes, since failing to start must not count against a guest."""
        while self._process is None or self._process.returncode is not None:
            with contextlib.suppress(OSError):
                pipe, command = asyncio.subprocess.PIPE, (sys.executable, "-P", "-m", __name__)
                self._process = process = await asyncio.create_subprocess_exec(
                    *command, stdin=pipe, stdout=pipe, start_new_session=True
                )
                if process.stdout and await process.stdout.readline():
                    break
            self.close()
            await asyncio.sleep(1.0)
        assert self._process
        return self._process

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with contextlib.suppress(ProcessLookupError):
                process.kill()


def _open(value: Value, as_json: bool) -> IO[bytes]:
    file: IO[bytes] = Path(value.path).open("rb") if value.path else io.BytesIO(value.inline or b"")  # noqa: SIM115
    if not as_json:
        return file
    with file:
        data.dump(json.load(file), converted := io.BytesIO(), cast(Any, None))  # JSON holds no File
    converted.seek(0)
    return converted


def main() -> None:
    processes.die_with_parent()
    os.nice(5)
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    print("ready", flush=True)
    for line in sys.stdin.buffer:
        question: Question = decode_line(line, Question)
        try:
            with (
                _open(question.values[0], question.json) as one,
                _open(question.values[1], question.json) as other,
            ):
                same = comparing.same(one, other, question.tolerance)
        except Exception:
            same = False
        print(int(same), flush=True)


if __name__ == "__main__":
    main()
