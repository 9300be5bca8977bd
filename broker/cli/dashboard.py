"""`broker dashboard`."""

import sys

from broker.cli.output import connect
from broker.common.terminal import plain


def dashboard() -> None:
    """Print a link that signs one browser in to the dashboard."""
    link = connect().post("/dashboard/links", {})
    print(plain(link["url"]), flush=True)
    if sys.stderr.isatty():
        print(f"It works once, within {link['expires_in'] // 60} minutes.", file=sys.stderr)
