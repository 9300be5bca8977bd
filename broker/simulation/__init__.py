"""What a policy would do, without running anything.

scenario      the file: nodes and tasks
inputs        a scenario or a `wfformat` workflow, with any nodes and deadline given apart
run           a scenario and a policy in, a report out, by one of the next two
at_once       the paper's model: every task is there at the start, and one plan is followed
over_time     the real core under a virtual clock, against `virtual_nodes`
guests        what simulated guests answer, and which of their results are taken back
records       a task's line in a report
draws         random scenarios from the paper's ranges
experiments   the paper's three experiments, and `plots` of them
export        a live report as a scenario
"""
