"""The shell line that installs the broker's release on a machine, and joins."""

PREFIX = "/v1/release/"


def one_line(curl: str, url: str, ticket: str) -> str:
    """It runs only a whole script, and shows any other reply. Words that are added to it go to `join`."""
    fetch = f'{curl} -H "Authorization: Bearer $t" "$@" "{url}{PREFIX}script"'
    run = 'case $s in \\#*) eval "$s";; *) echo "$s" >&2; exit 1;; esac'
    return f"sh -c 't=$1; f() {{ {fetch}; }}; s=$(f) || s=$(f --noproxy \\*) || exit; {run}' sh {ticket}"
