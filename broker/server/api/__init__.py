"""The HTTP API: routes under /v1, behind a bearer token."""
