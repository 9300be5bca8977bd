"""All that touches Ray or volunteers.

gateway     the SSH server that volunteers connect to, with a `session` for each, and `ports` to hand out
attached    finds the nodes of a Ray cluster that someone else runs, in place of the gateway
monitor     each node's state and measurements; the core's only view of the cluster
head        keeps Ray's head and the driver, `volunteer.driver`, running as a child process
"""
