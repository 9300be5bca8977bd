"""Text that would do harm if a page, a terminal or a spreadsheet took it for anything but text."""

from broker import Task

MARKUP = '"><img class=injected src=x onerror=alert(1)></pre>'
TEXT = f"=1+1{MARKUP}\x1b[2J\x9b2J\x00\r\N{RIGHT-TO-LEFT OVERRIDE}[red]\nForged line {'w' * 70}"


def run_batch(client):
    """A batch with it as its name, its function's, and its one task's output and error. Returns its id."""

    def fail(text):
        print(text)
        raise type(text[:4], (Exception,), {})(f"{text}\ud800")

    fail.__qualname__, fail.__module__ = TEXT, "__main__"
    batch = client.submit_batch([Task(fail, (TEXT,))], name=TEXT)
    assert batch.wait(60)
    return batch.id
