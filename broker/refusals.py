"""The ways that the broker says no, each with its HTTP status."""


class Refusal(Exception):
    status = 400


class Invalid(Refusal):
    status = 422


class Unauthorised(Refusal):
    status = 401


class Forbidden(Refusal):
    status = 403


class NotFound(Refusal):
    status = 404


class Conflict(Refusal):
    status = 409


class TooLarge(Refusal):
    status = 413


class DiskFull(Refusal):
    status = 507
