"""Skipping a test that this machine cannot run. CI must be able to run them all."""

import os

import pytest


def require(obstacle: str | None) -> None:
    if obstacle and os.environ.get("CI") == "true":
        pytest.fail(obstacle)
    if obstacle:
        pytest.skip(obstacle)
