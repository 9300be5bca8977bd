"""All that touches Ray or volunteers.

    gateway     the SSH server that volunteers connect to, and `ports`, the blocks that it hands out
    attached    finds the nodes of a Ray cluster that someone else runs, in place of the gateway
    monitor     each node's state and measurements; the core's only view of the cluster
    head        keeps Ray's head and the driver running
    driver      a child process that holds the head and imports Ray, with a `remote` for each node

The driver is apart because Ray ends its driver when the head dies, and unpickles what nodes send it.
"""
