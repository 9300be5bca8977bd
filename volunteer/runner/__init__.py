"""What runs inside a node's Ray worker.

    agent       the Ray actor, whose methods are the Ray tasks that the broker sends
    bundles     outcomes, until a call takes them back
    cache       the blobs that jobs need, and those that they make
    environments  the interpreters and packages that jobs run with, built by `installer`
    slot        a thread for each slot, which runs, suspends and resumes its jobs
    running     one job under way
    pipeline    several tiny jobs sent to a runner at once, with `permits`, which let each start
    timing      runs the benchmark in a runner
    runners     the pool of runner processes, with `child`, the handle on one
    process     the runner: a child process that loads and calls users' functions
    governor    a thread that holds runners to the owner's CPU share and memory, and to timeouts
    housekeeping  a thread that keeps to the owner's disk, and hands frozen jobs back in time

User code runs in the runner and not in the Ray worker, so that its death costs one task, comes with an exit
status and its output, and is mended in milliseconds.
"""
