"""A finished batch written straight into a store, where running it would take too long."""

import random
import time

_BATCH = """
INSERT INTO batches (owner, key, policy, first_task, size, pip, json, received)
VALUES ('operator', 'stored', 'min-v', ?, ?, '[]', 0, ?)
"""
_TASK = """
INSERT INTO tasks (id, function, deadline, qos, penalty, retries, retry_errors, on_late, call)
VALUES (?, 0, ?, 95, 0.3, 3, 0, 'run', x'')
"""
_ATTEMPT = """
INSERT INTO attempts (id, task, node, tier, slot, sent, start, run_time, outcome, charged, mips, round_trip,
                      memory, peak_memory, input, output, computation_cost, communication_cost)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, 'succeeded', 0, 1000, 0.005, 20, 20, 0.1, 0.1, 0.25, 0.125)
"""
_RESULT = """
INSERT INTO results (task, batch, state, finished, node, response_time, predicted_at_acceptance, met,
                     violation_cost)
VALUES (?, ?, 'succeeded', ?, ?, ?, ?, ?, ?)
"""
_TOTALS = """
UPDATE batches SET finished = :finished, computation_cost = size * 0.25, communication_cost = size * 0.125,
    (succeeded, met, missed, violation_cost) = (
        SELECT count(*), sum(met), sum(NOT met), total(violation_cost) FROM results WHERE batch = :number)
WHERE number = :number
"""


def store_batch(database, size, slots, late):
    """Tasks of about 0.1 s on two-slot nodes, each with its own deadline. Those in `late` miss it."""
    draw, free, now = random.Random(size), [0.0] * slots, time.time() - size / slots
    with database.transaction() as sql:
        first = database.get("next_task", 1)
        database.set("next_task", first + size)
        number = sql.execute(_BATCH, (first, size, now)).lastrowid
        sql.execute("INSERT INTO batch_functions VALUES (?, 0, 'work', 'key', 'digest', 0)", (number,))
        tasks, attempts, results = [], [], []
        for index in range(size):
            lane, task, met = index % slots, first + index, index not in late
            tier = "cloud" if lane // 2 % 2 else "fog"
            node, start, run_time = f"{tier}-{lane // 4 + 1}", free[lane], draw.uniform(0.05, 0.15)
            end = free[lane] = start + run_time
            tasks.append((task, end * (1.1 if met else 0.9)))
            attempts.append((-task, task, node, tier, lane % 2, start, start, run_time))
            predicted = end * draw.uniform(0.9, 1.1)
            results.append((task, number, now + end, node, end, predicted, met, 0.0 if met else 0.5))
        for query, rows in ((_TASK, tasks), (_ATTEMPT, attempts), (_RESULT, results)):
            sql.executemany(query, rows)
        sql.execute(_TOTALS, {"number": number, "finished": now + max(free)})
    return f"b{number}"
