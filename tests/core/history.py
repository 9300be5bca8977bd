"""A seeded history of arrivals, faults and restarts, played through the core and a real store."""

import heapq
import itertools
import json
import math
import random
from collections import deque
from dataclasses import replace
from functools import partial

from broker.common.messages.jobs import Checkpoint, Prepared, Update
from broker.core import commands, events
from broker.core.guests import Guest
from broker.core.machine import Core
from broker.core.model import CoreConfig, Node, Prices
from broker.store.batches import Batches
from broker.store.blobs import Blobs
from broker.store.checkpoints import save_checkpoint
from broker.store.database import Database
from broker.store.dependencies import find_inputs
from broker.store.records import write_records
from tests.core import invariants

# name: tier, slots, MIPS, memory, round trip. Every task fits the last two.
MACHINES = {
    "small": ("fog", 1, 800, 100, 0.004),
    "faulty": ("fog", 2, 2000, 300, 0.002),
    "bare": ("cloud", 1, 3000, 500, 0.1),
    "guest": ("fog", 12, 1500, 600, 0.05),
    "liar": ("cloud", 2, 4000, 500, 0.02),
    "desk": ("fog", 3, 1500, 600, 0.01),
    "server": ("cloud", 2, 6000, 1000, 0.2),
}
MISHAPS = ("raised", "crashed", "timeout", "memory", "disk", "oversize", "missing")
LENGTH = 12.0  # seconds of trouble, after which every machine joins and stays
MOST_TICKS_AT_ONCE = 20


class Machine:
    """Runs what it is sent in order, and answers late, twice, or after it has been given up."""

    def __init__(self, history, node):
        self.history, self.node = history, node
        self.queues = [deque() for _ in node.slots]
        self.began, self.ran, self.left, self.turn = {}, {}, {}, {}  # by attempt
        self.frozen, self.lendings = set(), 0
        self.holds = set()

    def run(self, command):
        history, node = self.history, self.node
        assert node.state == "ready"
        assert node.reserved <= node.memory + invariants.SLACK, "memory overbooked"
        self.holds |= {blob.digest for blob in command.send}
        assert not command.slot.frozen and not command.slot.helping
        for attempt in command.attempts:
            task = attempt.task
            assert task.wants.tier in (None, node.tier) and node.name not in task.wants.excluded
            assert not (task.wants.environment.pip and node.name == "bare")
            assert task.wants.cores <= len(node.working)
            assert (task.memory or 0) <= attempt.memory
            assert task.id not in history.finished
            assert not task.batch.stopped
            assert not node.guest or (task.wants.guests and attempt.as_data)
            assert not attempt.resumes or attempt.resumes.guest in (None, node.name)
            parents = history.parents[task.id]
            assert all(history.finished.get(parent) == "succeeded" for parent in parents), "it starts early"
            assert set(task.inputs or ()) == {name for name in parents.values() if name}
            assert {digest for _, digest in (task.inputs or {}).values()} <= {b.digest for b in attempt.blobs}
        queue = self.queues[command.slot.number]
        if command.before is None:
            queue.extend(command.attempts)
        else:
            place = next((n for n, attempt in enumerate(queue) if attempt.id == command.before), 0)
            if not place:
                self._suspend(command.slot.number)
            queue.insert(place, *command.attempts)
        self._start(command.slot.number)
        if command.start_timeout is not None:
            history.after(command.start_timeout, partial(self._hand_back, command.attempts))

    def abort(self, ids):
        for attempt in [attempt for queue in self.queues for attempt in queue if attempt.id in ids]:
            self._end(attempt, "cancelled")

    def put_first(self, number):
        for slot, queue in enumerate(self.queues):
            for attempt in [attempt for attempt in queue if attempt.id == number]:
                self._suspend(slot)
                queue.remove(attempt)
                queue.appendleft(attempt)
                self._start(slot)

    def lend(self, slots):
        """What is frozen is handed back after a while, unless the owner has lent more by then."""
        self.lendings += 1
        self.history.tell(events.NodeLending(self.node.name, slots))
        self.frozen = {slot.number for slot in self.node.slots if slot.frozen}
        for number in range(len(self.queues)):
            (self._suspend if number in self.frozen else self._start)(number)
        self.history.after(1.5, partial(self._release, self.lendings))

    def _release(self, lending):
        for number in self.frozen if lending == self.lendings else ():
            for attempt in reversed(list(self.queues[number])):
                self._end(attempt, "returned")

    def _suspend(self, number):
        if self.queues[number] and (since := self.began.get(key := self.queues[number][0].id)) is not None:
            self.ran[key] += self.history.now - since
            self.began[key], self.turn[key] = None, self.turn[key] + 1

    def _save(self, attempt, turn):
        core, history = self.history.core, self.history
        if turn == self.turn[attempt.id] and core.live_attempt(self.node.name, attempt.id):
            run_time = self.ran[attempt.id] + history.now - self.began[attempt.id]
            before = attempt.task.checkpoint
            if (work := core.checkpoint_work(attempt, run_time)) is not None:
                guest = self.node.guest and self.node.guest.key
                if before and bool(before.guest) == bool(guest):
                    assert work >= before.work or before is attempt.saved, "an older one wins"
                assert not (guest and before and not before.guest)
                checkpoint = Checkpoint(attempt.id, {"value": f"{attempt.id} {run_time}".encode()}, run_time)
                with history.database.transaction() as sql:
                    state = save_checkpoint(sql, history.blobs, attempt.task.id, checkpoint, work, guest)
                history.tell(events.CheckpointSaved(attempt.id, state))
            history.tell(events.AttemptsUpdated(self.node.name, [Update(attempt.id, progress=0.5)]))

    def _hand_back(self, attempts):
        for attempt in reversed(attempts):
            if attempt.id not in self.began:
                self._end(attempt, "returned")

    def _start(self, number):
        queue, history = self.queues[number], self.history
        if not queue or number in self.frozen or self.began.get(queue[0].id) is not None:
            return
        attempt, draw, key = queue[0], history.random, queue[0].id
        if key not in self.began:
            ending = draw.choice(MISHAPS) if draw.random() < 0.08 else "succeeded"
            if self.node.name == "faulty" and draw.random() < 0.7:
                ending = "crashed"
            seconds = history.work[attempt.task.id] / self.node.benchmark * draw.choice((1, 1, 1, 0.5, 8))
            self.left[key], self.ran[key], self.turn[key] = (seconds, ending), 0.0, 0
        self.began[key], (seconds, ending) = history.now, self.left[key]
        left = max(seconds - self.ran[key], 0.0)
        history.after(left, partial(self._end, attempt, ending, self.turn[key]))
        if attempt.task.checkpoint_every:
            history.after(left / 2, partial(self._save, attempt, self.turn[key]))

    def _end(self, attempt, ending, turn=None):
        queue, history = self.queues[attempt.slot.number], self.history
        if attempt not in queue or turn not in (None, self.turn.get(attempt.id)):
            return
        assert self.holds >= {blob.digest for blob in attempt.blobs}, "it would wait for ever"
        if attempt is queue[0]:
            self._suspend(attempt.slot.number)
        queue.remove(attempt)
        run_time = self.ran[attempt.id] + 1e-6 if attempt.id in self.began else 0.0
        outcome = {"id": attempt.id, "ending": ending, "run_time": run_time}
        if run_time:
            outcome |= {"peak_memory": attempt.memory * 1.3 if ending == "memory" else 20.0, "printed": "."}
        if ending == "succeeded":
            outcome["value"] = (str(attempt.task.id) + " " * history.random.randrange(2)).encode()
            outcome["value"] = b"-1" if self.node.name == "liar" else outcome["value"]
        elif ending in ("raised", "crashed", "missing"):
            outcome["fault"] = {"type": "Mishap", "message": ending, "traceback": ""}
        delay = self.node.round_trip + history.random.choice((0,) * 9 + (0.3,))  # as when a result is large
        for extra in (0, 0.5) if history.random.random() < 0.1 else (0,):
            history.after(delay + extra, partial(history.tell, events.AttemptsEnded([outcome])))
        self._start(attempt.slot.number)


class History:
    def __init__(self, policy, seed, folder):
        self.policy, self.random, self.now = policy, random.Random(seed), 0.0
        self.database = Database(folder / "store.sqlite")
        self.batches = Batches(self.database)
        self.blobs = Blobs(self.database, lambda: self.now, folder, 0.0)
        self.work = {}  # what each task really takes
        self.parents = {}  # of each task, with the name that it gives their result, if it takes it
        self._batch_of = {}
        self._config = CoreConfig(quarantine=1.0, rejoin=1.5, horizon=self.random.choice((4, 512)), seed=seed)
        self._agenda, self._turns, self._life = [], itertools.count(), 0
        self._restart()

    def after(self, seconds, action, lasting=False):
        """Unless it is lasting, it is lost if the broker restarts first."""
        life = None if lasting else self._life
        heapq.heappush(self._agenda, (self.now + seconds, next(self._turns), life, action))

    def play(self):
        deeds = [self._submit] * 5 + [self._join] * 6 + [self._leave] * 2
        deeds += [
            self._cancel,
            self._drain,
            self._measure,
            self._measure,
            self._restart,
            self._lend,
            self._lend,
        ]
        for _ in range(50):
            self.after(self.random.uniform(0, LENGTH), self.random.choice(deeds), lasting=True)
        for name in MACHINES:
            self.after(LENGTH, partial(self._join, name), lasting=True)
        ticks = 0
        while self._agenda or self.core.next_wake < math.inf:
            if self._agenda and self._agenda[0][0] < self.core.next_wake:
                due, _, life, action = heapq.heappop(self._agenda)
                self.now, ticks = max(self.now, due), 0
                if life in (None, self._life):
                    action()
            else:
                ticks = ticks + 1 if self.core.next_wake <= self.now else 0
                assert ticks < MOST_TICKS_AT_ONCE, "next_wake is stuck in the past"
                self.now = max(self.now, self.core.next_wake)
                self.tell(events.Tick())
            assert self.now < 100_000, "it never ends"
        invariants.check_empty(self.core)

    def tell(self, event):
        for command in self.core.handle(event, self.now):
            self._carry_out(command)
        invariants.check(self.core)
        if not self._plans and self.core.next_wake > self.now:
            invariants.check_at_rest(self.core)

    def _carry_out(self, command):
        match command:
            case commands.MakePlan():
                self._plans += 1
                self.after(self.random.choice((0, 0, 0.001, 0.05, 0.6)), partial(self._plan, command.round))
            case commands.Dispatch():
                self._machines[command.slot.node.name].run(command)
            case commands.Abort():
                self.after(0.01, partial(self._machines[command.node].abort, command.attempts))
            case commands.Install():
                self.after(0.2, partial(self._installed, self._machines[command.node].node, command))
            case commands.Resume():
                self._machines[command.node].put_first(command.attempt)
            case commands.FindInputs():
                self._need_inputs.append(command.task)
                self.after(self.random.choice((0, 0.3)), self._commit)
            case commands.Compare():
                values = [answer.outcome.get("value", b"").strip() for answer in command.answers]
                pairs = zip(command.matches, values, strict=False)
                matches = [value == values[-1] if known is None else known for known, value in pairs]
                self.after(0.05, partial(self.tell, events.Compared(command.task, command.answers, matches)))
            case commands.Measure():
                pass
            case _:
                if isinstance(command, commands.RecordResult):
                    assert command.task.id not in self.finished, "a second final state"
                    self.finished[command.task.id] = command.state
                if not self._unwritten:
                    self.after(self.random.choice((0, 0.3)), self._commit)
                self._unwritten.append(command)

    def _plan(self, asked):
        steps = 0 if asked.search.steps == 0 else 20
        plan = self.policy.plan(asked.problem, replace(asked.search, seconds=None, steps=steps))
        self._plans -= 1
        self.tell(events.PlanMade(asked, plan, 0.001))

    def _installed(self, node, command):
        state = "ready" if command.build or not command.environment.pip else "buildable"
        if command.environment.pip and node.name == "bare":
            state = "failed"
        if node.state != "gone":
            self.tell(events.PackagesInstalled(node.name, command.environment, Prepared(state, "refused")))

    def _lend(self):
        machine = self._machines.get(self.random.choice(list(MACHINES)))
        if machine and machine.node.state != "gone" and self.now < LENGTH:
            machine.lend(self.random.randint(0, machine.node.slot_count))

    def _commit(self):
        with self.database.transaction() as sql:
            write_records(sql, self.blobs, self._unwritten, self.now)
        self._unwritten, needy, self._need_inputs = [], self._need_inputs, []
        for task in needy:
            with self.database.transaction() as sql:
                found = find_inputs(sql, self.blobs, task.batch.number, task.id)
            self.tell(events.InputsFound(task, *found))

    def _unwritten_states(self):
        results = (one for one in self._unwritten if isinstance(one, commands.RecordResult))
        return {result.task.id: (result.state, result.fault) for result in results}

    def _restart(self):
        """As after SIGKILL: what was not committed is lost."""
        sql = self.database.sql
        self._life += 1
        self._machines, self._unwritten, self._need_inputs, self._plans = {}, [], [], 0
        self.finished = dict(sql.execute("SELECT task, state FROM results").fetchall())
        first_attempt = sql.execute("SELECT coalesce(max(id), 0) + 1 FROM attempts").fetchone()[0]
        self.core = Core(self.policy, self._config, first_attempt)
        for row in self.batches.unfinished():
            self.tell(events.Resumed())
            self._admit(row)
        for name in self.random.sample(list(MACHINES), 2):
            self.after(self.random.random(), partial(self._join, name))

    def _admit(self, row):
        batch = self.batches.revive(row)

        def arrive(only):
            """As in the broker, tasks are read just before the core is told of them."""
            chunks = self.batches.tasks_of(batch, self.core.estimator.of, self._unwritten_states, only)
            self.tell(events.TasksArrived(batch, [task for chunk in chunks for task in chunk]))

        tasks = [n for n in range(batch.first_task, batch.first_task + batch.size) if n not in self.finished]
        cut = self.random.choice((len(tasks), len(tasks) // 2 + 1))
        arrive(tasks[:cut])
        if tasks[cut:]:
            self.after(0.05, partial(arrive, tasks[cut:]))

    def _submit(self):
        draw = self.random
        size, scale = draw.choice((1, 3, 10, 30)), draw.choice((3, 100, 1000))
        columns = {
            "owner": draw.choice(("me", "me", "you")),
            "key": str(next(self._turns)),
            "policy": self.policy.name,
            "size": size,
        }
        columns |= {"pip": json.dumps(["wheel"] if draw.random() < 0.15 else []), "json": False}
        columns["finish_by"] = draw.choice((None, None, None, 0.3, 30.0))
        columns["budget"] = draw.choice((None,) * 5 + (8.0,))
        with self.database.transaction():
            number, first = self.batches.begin(columns)
            rows = []
            for task in range(first, first + size):
                work = self.work[task] = scale * draw.uniform(0.5, 2)
                deadline, memory = (
                    draw.choice((None, 0.05, 0.5, 2, 20)),
                    draw.choice((None, None, 50, 90, 400)),
                )
                retries = (draw.choice((0, 1, 3)), draw.random() < 0.3)
                where = (draw.choice(("run",) * 4 + ("drop",)), draw.choice((None,) * 4 + ("fog", "cloud")))
                blobs = json.dumps([[f"data-{draw.randrange(9)}", 12.0]]) if draw.random() < 0.1 else None
                options = (deadline, 95, 0.3, draw.choice((None, work)), memory, None, *retries, *where)
                more = {"cores": draw.choice((1,) * 8 + (2,)), "preemptible": draw.random() < 0.9}
                more |= {"guests": draw.random() < 0.5, "verify": "always"}
                more["checkpoint_every"] = draw.choice((None, None, 1.0))
                rows.append((task, 0, *options, None, blobs, b"call", json.dumps(more)))
            self.batches.add(number, [(0, "f", f"f-{scale}", f"pickle-{scale}", 0.001)], rows, set())
            self._link(number, range(first, first + size))
            row = self.batches.accept(number, self.now)
        self._admit(row)

    def _link(self, number, tasks):
        """In half the batches, tasks depend on others: before or after them, or of earlier batches."""
        draw, rows, earlier = self.random, [], list(self._batch_of)[-20:]
        most, order = draw.choice((0, 2)), draw.sample(tasks, len(tasks))
        self._batch_of |= dict.fromkeys(tasks, number)
        for turn, task in enumerate(order):
            others = order[:turn] if turn and draw.random() < 0.9 else earlier
            chosen = draw.sample(others, min(draw.randint(0, most), len(others)))
            self.parents[task] = {parent: draw.choice((None, str(parent))) for parent in chosen}
            for position, (parent, name) in enumerate(self.parents[task].items()):
                rows.append((task, position, number, parent, self._batch_of[parent], name))
        self.batches.add_dependencies(rows)

    def _join(self, name=None):
        name = name or self.random.choice(list(MACHINES))
        tier, *measures = MACHINES[name]
        prices = Prices(0.35, 0.02, 0.015) if tier == "fog" else Prices(1.55, 0.035, 0.075)
        node = Node(name, tier, prices, *measures, bandwidth=200.0, disk=50.0)
        node.guest = Guest(name, name, name) if name in ("guest", "liar") else None
        self._machines[name] = Machine(self, node)
        self.tell(events.NodeJoined(node))

    def _leave(self):
        self.tell(events.NodeLeft(self.random.choice(list(MACHINES)), "fate", self.random.random() < 0.7))

    def _drain(self):
        self.tell(events.NodeDraining(self.random.choice(list(MACHINES))))

    def _measure(self):
        name = self.random.choice(list(MACHINES))
        mips, memory = (figure * self.random.choice((0.3, 1)) for figure in MACHINES[name][2:4])
        self.tell(events.NodeMeasured(name, mips=mips, memory=memory))

    def _cancel(self):
        if rows := self.batches.unfinished():
            row, tasks = self.random.choice(rows), None
            if self.random.random() < 0.6:
                tasks = [row["first_task"] + self.random.randrange(row["size"]) for _ in range(4)]
            else:
                self.batches.stop(row["number"], "asked")
            self.tell(events.CancelRequested(f"b{row['number']}", tasks, self.random.random() < 0.7))
