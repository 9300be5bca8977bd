"""Slurm's way of writing a duration."""

import re


def seconds(text: str) -> float | None:
    """From [[days-]hours:]minutes:seconds. None for a word, such as UNLIMITED."""
    if not (found := re.fullmatch(r"(?:(?:(\d+)-)?(\d+):)?(\d+):(\d+)", text.strip())):
        return None
    return float(
        sum(int(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1), strict=True))
    )
