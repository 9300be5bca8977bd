"""Asking the broker to run a finished batch's unsuccessful tasks again."""

import secrets
from collections.abc import Mapping

from broker.client.connection import Connection
from broker.client.packing.sent_options import secret_of
from broker.common.errors import InputError
from broker.model.finish_by import FinishBy, parse_finish_by, seconds_left
from broker.model.options import parse_options
from broker.model.replies import Accepted, checked


def retry(
    connection: Connection,
    batch: str,
    given: Mapping[str, object],
    limits: Mapping[str, float | None],
    finish_by: FinishBy | None,
    from_start: bool | None,
) -> str:
    """Returns the new batch's id."""
    options = parse_options(given)
    if why := options.why_not_for_retry():
        raise InputError(why)
    body = {
        "key": secrets.token_hex(12),
        "options": options.given(),
        "secrets": {name: secret_of(name) for name in options.secrets or ()},
        "from_start": from_start,
        **limits,
        "finish_by": None if finish_by is None else seconds_left(parse_finish_by(finish_by)),
    }
    return checked(connection.post(f"/v1/batches/{batch}/retry", body), Accepted)["id"]
