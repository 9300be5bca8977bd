"""The scale of work: 1,000 MI is 1.5 million turns of the loop below, whatever the machine."""

TURNS_IN_ONE_MI = 1500


def spin(work: float) -> int:
    """Do `work` MI of integer arithmetic."""
    state = 1
    for _ in range(int(work * TURNS_IN_ONE_MI)):
        state = (state * 75 + 74) % 65537
    return state
