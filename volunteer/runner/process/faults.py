"""An exception as text for its submitter: without the runner's own frames, and without secrets."""

import os
import re
import traceback

from broker.common import task_commands
from volunteer.runner.masking import Masker
from volunteer.runner.process import misses, watched
from volunteer.runner.protocol import Error

LONGEST_TEXT = 20_000
# Where a node keeps a submitter's modules.
_CODE_FOLDER = re.compile(r'(?<=File ")[^"\n]*[/\\]code[/\\][0-9a-f]{64}[/\\]')
_WATCHING_FRAMES = tuple(f'  File "{module.__file__}"' for module in (misses, watched))
_CALLERS = (os.path.join(os.path.dirname(__file__), "task.py"), task_commands.__file__)


def _cut(text: str) -> str:
    if len(text) <= LONGEST_TEXT:
        return text
    return f"{text[: LONGEST_TEXT // 2]}\n[… cut …]\n{text[-LONGEST_TEXT // 2 :]}"


def describe(error: BaseException, context: str, masker: Masker) -> Error:
    try:
        message = str(error)
    except Exception:
        message = "(its message cannot be shown)"
    if isinstance(error, SystemExit):
        message = f"the task called sys.exit({error.code!r})"
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename in _CALLERS:
        frames = frames.tb_next
    parts = traceback.format_exception(type(error), error, frames)
    text = _CODE_FOLDER.sub("", "".join(part for part in parts if not part.startswith(_WATCHING_FRAMES)))
    return Error(
        masker.text(type(error).__name__), _cut(masker.text(context + message)), _cut(masker.text(text))
    )
