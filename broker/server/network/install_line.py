"""The shell line that installs the broker's release on a machine, and joins."""

PREFIX = "/v1/release/"


def one_line(curl_flags: str, url: str, ticket: str | None) -> str:
    """It runs only a whole script, and shows any other reply. Words that are added to it go to `join`.

    Without a ticket it takes VOLUNTEER_TICKET, which the machine's other users cannot see as they can a word.
    """
    fetch = f'echo "Authorization: Bearer $t" | curl {curl_flags} -H @- "$@" "{url}{PREFIX}script"'
    run = 'case $s in \\#*) eval "$s";; *) echo "$s" >&2; exit 1;; esac'
    given, word = ("$1", ticket) if ticket else ("$VOLUNTEER_TICKET", "-")
    return f"sh -c 't={given}; f() {{ {fetch}; }}; s=$(f) || s=$(f --noproxy \\*) || exit; {run}' sh {word}"


def powershell_line(curl_flags: str, url: str, ticket: str) -> str:
    """Likewise. There `curl` alone is another command."""
    fetch = f'curl.exe {curl_flags} -H "Authorization: Bearer $($args[0])" "{url}{PREFIX}script.ps1"'
    run = "if ($s -like '#*') { & ([scriptblock]::Create($s)) @args } else { Write-Error \"$s\" }"
    pins = (
        "if ([version](curl.exe -V)[0].Split()[1] -lt '7.59') { throw 'curl.exe is too old to check a key' }"
    )
    return f"& {{ {pins}; $s = {fetch} | Out-String; {run} }} '{ticket}'"
