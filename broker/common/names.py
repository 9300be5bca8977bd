"""The names of volunteers, submitters and registered functions."""

import re

NAME_RULE = "use up to 64 letters, digits, dots, dashes and underscores, starting with a letter or digit"


def is_name(text: str) -> bool:
    return re.fullmatch(r"[^\W_][\w.-]{0,63}", text) is not None
