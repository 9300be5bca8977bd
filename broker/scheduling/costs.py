"""The three costs of running one task on one slot. Plain Python here; the kernels compile the same code."""


def computation_cost(cpu_price: float, run_time: float, memory_price: float, memory: float) -> float:
    """Memory is charged once, not by the second."""
    return cpu_price * run_time + memory_price * memory


def communication_cost(bandwidth_price: float, traffic: float) -> float:
    """`traffic` is the task's input plus its output."""
    return bandwidth_price * traffic


def violation_cost(response_time: float, deadline: float, qos: float, penalty: float) -> float:
    """The penalty for each percent of lateness beyond the `100 - qos` percent that are tolerated."""
    excess = 100.0 * (response_time - deadline) / deadline - (100.0 - qos)
    return excess * penalty if excess > 0.0 else 0.0
