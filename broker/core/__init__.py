"""The state of tasks, attempts and nodes, and every decision about them. No I/O, no Ray and no clock.

    core = Core(policy, CoreConfig())                     # machine.py
    commands = core.handle(event, now)                    # events.py, commands.py

The caller carries out each command and reports back with events: `MakePlan` is answered by `PlanMade`,
`Dispatch` and `Abort` by `AttemptsEnded`, `Install` by `PackagesInstalled`. It sends `Tick` once the time
reaches `core.next_wake`. The live broker and the simulator differ only in how they do that.

    model       tasks, attempts, batches, nodes and slots
    estimator   a function's work and memory, learnt from its finished tasks
    speed       a node's speed, from its benchmarks and its real tasks
    fleet       the nodes present, what fits where, and when each slot will be free
    waiting     where a task waits: blocked, unsized, open (no deadline), or queued for the planner
    lifecycle   admitting tasks and giving each its one final state, with `billing` for its attempts
    finish_by   revising the deadlines that are `derived` from one for a whole batch
    setups      which nodes install a batch's packages
    absence     how long each node will probably stay
    shares      each submitter's recent use, against their share
    planner     when to plan, on which tasks, and adopting the plan
    dispatcher  filling slots, through `sender`, with `reservations` for tasks of several cores
    preemption  suspending an attempt for an urgent task
    stragglers  attempts that are late or frozen, and second attempts for them
    outcomes    what follows from each way that an attempt can end
    acceptance  the response time that is predicted as a task is accepted
    choice      the comparison behind a placement, kept for `broker explain`

A slot's times are on the sender's clock: an attempt sent at `t` to a free slot starts at `t`, frees the slot
at `t + run time`, and its result is back one round trip later. That is the paper's model, and it means that
a distant slot is sent its next task before the last one's result has come back.
"""
