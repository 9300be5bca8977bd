import pytest

from broker.common.system.posix.activity import _last_input as last_input

NOW = 1000.0


def session(kind, idle, since, tty="", **changes):
    """As `loginctl show-session` prints it."""
    facts = {"TTY": tty, "Type": kind, "Class": "user", "Active": "yes", "State": "active"} | changes
    facts |= {"IdleHint": idle, "IdleSinceHint": since * 1_000_000}
    return "".join(f"{name}={value}\n" for name, value in facts.items())


@pytest.mark.parametrize(
    ("sessions", "last"),
    [
        ([], 0),
        ([session("wayland", "no", 100, "tty2")], NOW),
        ([session("x11", "yes", 100), session("tty", "no", 300, "pts/0")], 300),
        ([session("x11", "no", 100, Active="no"), session("wayland", "no", 0, Class="greeter")], 100),
        ([session("tty", "no", 0), session("unspecified", "no", 0, Class="background")], 0),
        ([session("x11", "no", 100, State="closing")], 0),
    ],
)
def test_desktops_and_terminals_count_and_other_sessions_do_not(sessions, last):
    assert last_input("\n".join(sessions), NOW) == last
