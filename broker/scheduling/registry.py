"""Finds the policies by their file names, and loads only the one asked for."""

from __future__ import annotations

import difflib
import importlib
import pkgutil
from typing import TYPE_CHECKING

from broker.scheduling import policies
from volunteer.errors import InputError

if TYPE_CHECKING:
    from broker.scheduling.problem import Policy


def policy_names() -> list[str]:
    modules = pkgutil.iter_modules(policies.__path__)
    return sorted(module.name.replace("_", "-") for module in modules if not module.name.startswith("_"))


def get_policy(name: str) -> Policy:
    names = policy_names()
    if name not in names:
        likely = difflib.get_close_matches(name.lower().replace("_", "-"), names, n=1)
        hint = f" Did you mean {likely[0]!r}?" if likely else ""
        raise InputError(f"There is no policy {name!r}.{hint} The policies are {', '.join(names)}.")
    policy: Policy = importlib.import_module(f"{policies.__name__}.{name.replace('-', '_')}").POLICY
    return policy


def warm(policy: Policy) -> None:
    """Compile the policy's kernels, or load them from the cache, so that no real plan waits for that."""
    import numpy as np

    from broker.scheduling.problem import Problem, Search, Slots, Tasks

    one, zero = np.ones(2), np.zeros(2)
    tasks = Tasks(one, one, one, one, one, one, waited=zero, transfer=zero, kind=np.zeros(2, np.int64))
    slots = Slots(one, one, one, one, one, one, one, free_at=zero)
    problem = Problem(tasks, slots, ready=np.zeros((1, 2)))
    plan = policy.plan(problem, Search(steps=1))
    policy.plan(problem, Search(steps=1, live=True, previous=plan))
