"""The three costs of running one task on one slot. Plain Python here; the kernels compile the same code."""

from typing import Any, TypeVar

Amounts = TypeVar("Amounts", bound=Any)  # a float, or a NumPy array with one for each slot


def computation_cost(
    cpu_price: Amounts, run_time: Amounts, memory_price: Amounts, memory: Amounts | float
) -> Amounts:
    """Memory is charged once, not by the second."""
    cost: Amounts = cpu_price * run_time + memory_price * memory
    return cost


def energy(watts: float, run_time: float) -> float:
    """In kWh."""
    return watts * run_time / 3.6e6


def price_a_second(cpu_price: float, watts: float, energy_price: float) -> float:
    """A slot's, with its energy. It is the `cpu_price` that policies see, so every one weighs energy."""
    return cpu_price + energy_price * energy(watts, 1.0)


def communication_cost(bandwidth_price: Amounts, traffic: Amounts | float) -> Amounts:
    """`traffic` is the task's input plus its output."""
    cost: Amounts = bandwidth_price * traffic
    return cost


def violation_cost(response_time: float, deadline: float, qos: float, penalty: float) -> float:
    """The penalty for each percent of lateness beyond the `100 - qos` percent that are tolerated."""
    excess = 100.0 * (response_time - deadline) / deadline - (100.0 - qos)
    return excess * penalty if excess > 0.0 else 0.0
