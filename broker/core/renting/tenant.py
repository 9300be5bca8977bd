"""The renter's record of an unfinished batch that may rent."""

from collections import Counter
from dataclasses import dataclass, field

from broker.core.renting.expectation import Expectation
from broker.core.state.batch import Batch
from broker.core.state.machine import Payer, Provider

MOST_UNUSED = 2  # machines in a row, before a batch gets no more of that kind


@dataclass(eq=False)
class Tenant:
    batch: Batch
    payer: Payer
    why: str = ""  # it last rented, or did not
    looked_at: float = 0.0
    expected: Expectation | None = None
    # These are by providers' names.
    wants: set[str] = field(default_factory=set)  # it has needed their machines
    unused: Counter[str] = field(default_factory=Counter)  # machines in a row that ran none of its tasks
    outlasted: Counter[str] = field(default_factory=Counter)  # machines that were too brief for a task

    def shuns(self, provider: Provider) -> str | None:
        """What its last machines did, if it is to get no more."""
        if self.outlasted[provider.spec.name] >= MOST_UNUSED:
            return "could not stay for a whole task, and it saves no checkpoint"
        return "ran none of them" if self.unused[provider.spec.name] >= MOST_UNUSED else None
