# With no volunteer, or too few to be in time, a machine is rented for these.
command: [sleep, "2"]
finish_by: 1min
max_rent: 0.5
tasks: [{}, {}, {}, {}, {}, {}]
