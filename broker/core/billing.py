"""When an attempt that has ended ran, and what it cost. Time that it was suspended costs nothing."""

from broker.common.messages.jobs import Outcome, size_of
from broker.core.model import Attempt, Power
from broker.model.settings import DEFAULT_WATTS
from broker.scheduling import costs


def power_of(tier: str, watts: float | None, energy_price: float, share: float = 1.0) -> Power:
    """`watts` is a whole core's, if its owner has said. A slot that is a share of a core draws that share."""
    return Power(share * (DEFAULT_WATTS[tier] if watts is None else watts), watts is None, energy_price)


def time_from_outcome(attempt: Attempt, outcome: Outcome, now: float) -> None:
    slot = attempt.slot
    attempt.run_time, attempt.peak_memory = outcome["run_time"], outcome.get("peak_memory", 0.0)
    attempt.output = size_of(outcome)
    suspended = outcome.get("suspended", ())
    if attempt.suspended_at is not None and slot.frozen and attempt.first_start is not None:
        attempt.start = attempt.first_start  # it was handed back as it lay
        attempt.resume(now)
        return
    length = attempt.run_time + sum(length for _, length in suspended)
    began = max(attempt.sent, slot.ran_until) if attempt.first_start is None else attempt.first_start
    if attempt.staging > 0.005:
        began = max(began, now - slot.node.round_trip - length)
    attempt.start = max(attempt.sent, min(began, now - length))
    attempt.suspensions = tuple((attempt.start + offset, length) for offset, length in suspended)


def time_from_clock(attempt: Attempt, run_time: float, is_first: bool, now: float) -> None:
    attempt.start = min(attempt.start if attempt.first_start is None else attempt.first_start, now)
    attempt.run_time = max(run_time, 1e-6) if is_first else run_time
    if attempt.suspended_at is not None:
        attempt.suspensions += ((attempt.suspended_at, now - attempt.suspended_at),)


def price(attempt: Attempt) -> None:
    task, node = attempt.task, attempt.slot.node
    prices, slot_time = node.prices, attempt.run_time * task.wants.cores
    attempt.energy = costs.energy(node.power.watts, slot_time)
    attempt.energy_cost = node.power.energy_price * attempt.energy
    attempt.billed_memory = max(task.memory or 0.0, attempt.peak_memory) if attempt.run_time else 0.0
    attempt.computation_cost = costs.computation_cost(
        node.price_a_second, slot_time, prices.memory_price, attempt.billed_memory
    )
    attempt.communication_cost = costs.communication_cost(
        prices.bandwidth_price, attempt.input + attempt.output
    )
