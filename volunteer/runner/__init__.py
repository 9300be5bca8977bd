"""What runs inside a node's Ray worker.

    agent       the Ray actor, whose methods are the Ray tasks that the broker sends
    slot        a thread for each slot, which feeds its runner and tells how each job ended
    process     the runner: a child process that loads and calls users' functions
    governor    a thread that holds runners to the owner's CPU share, memory and disk, and to timeouts

User code runs in the runner and not in the Ray worker, so that its death costs one task, comes with an exit
status and its output, and is mended in milliseconds.
"""
