"""What running attempts have printed so far, which the store has once they end; and their latest values."""

from collections.abc import Container, Iterable

from broker.common.messages.attempts import CUT_MARK, Update, cut_mark


def after(text: str, length: int, seen: int) -> str:
    """What a reader has yet to see of an output of this `length`, of which `text` is kept."""
    if not seen or len(text) == length:
        return text[seen:]
    tail = CUT_MARK.split(text)[-1]
    fresh = max(length - seen, 0)
    return tail[len(tail) - fresh :] if fresh <= len(tail) else cut_mark(fresh - len(tail)) + tail


class LiveOutput:
    """The end of each running attempt's output, up to `limit` characters."""

    def __init__(self, limit: int) -> None:
        self._limit = max(limit, 1)
        self._kept: dict[int, tuple[str, int]] = {}
        self.progress: dict[int, tuple[float | None, str]] = {}  # the fraction, and the values as JSON

    def add(self, updates: Iterable[Update]) -> None:
        for update in updates:
            if update.run_time is None:
                self.progress[update.id] = (update.progress, update.values)
            kept, length = self._kept.get(update.id, ("", 0))
            if update.printed_length > length:
                joins = length + len(update.printed) == update.printed_length
                self._kept[update.id] = (
                    (kept * joins + update.printed)[-self._limit :],
                    update.printed_length,
                )

    def of(self, attempt: int) -> tuple[str, int]:
        """With a mark for what is not kept, and the length of it all."""
        kept, length = self._kept.get(attempt, ("", 0))
        return (cut_mark(length - len(kept)) if length > len(kept) else "") + kept, length

    def keep_only(self, under_way: Container[int]) -> None:
        self._kept = {attempt: kept for attempt, kept in self._kept.items() if attempt in under_way}
        self.progress = {attempt: told for attempt, told in self.progress.items() if attempt in under_way}
