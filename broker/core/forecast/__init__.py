"""The one forecast of when tasks will end, for estimates, predicted finishes, risks and renting.

`sample` copies the queue and the slots where the core runs. The rest works on that copy, in any thread:
`forecast` schedules it, `outlook` reads the schedule batch by batch, and `quote` prices a `proposal`.
"""
