# The broker's settings: broker start --config broker.yaml
# Remove the # before a setting to change it; the value shown is the default unless it says "example".
# A flag (--gateway-port) or a variable (BROKER_GATEWAY_PORT, BROKER_LIMITS_TASKS) overrides this file.

# Where to listen. The default, 127.0.0.1, admits only this machine.
host: 0.0.0.0

# The HTTP API, for submitters, and the gateway, for volunteers.
#port: 8470
#gateway_port: 8471

# The name put in tickets, if others cannot reach the broker at its own address (example).
#address: broker.example.org

# A certificate for the API, instead of the one that the broker makes and pins in tickets (example).
#tls_certificate: /etc/fog-broker/fullchain.pem
#tls_key: /etc/fog-broker/privkey.pem

# Behind a reverse proxy: where tickets and links point, and where the proxy is unless it is here (examples).
#public_url: https://broker.example.org
#trusted_proxies: 10.0.0.2

#policy: min-v-plus

# Schedule over a Ray cluster that someone else runs, instead of over volunteers (example).
#ray_address: ray-head.example.org:6379

# Confine the broker's own Ray processes, which every member can reach.
#sandbox: true

# What a node charges unless its owner says otherwise: for each second of a task, each MB it holds, each MB
# it moves, and each second of a GPU.
#prices:
#  fog: {cpu_price: 0.35, memory_price: 0.02, bandwidth_price: 0.015, gpu_price: 3.5}
#  cloud: {cpu_price: 1.55, memory_price: 0.035, bandwidth_price: 0.075, gpu_price: 15.5}
#  energy: 0          # for each kWh, on any node

# The options of a task that does not give its own. Also: deadline, work, memory, timeout and tier.
#defaults:
#  qos: 95%
#  penalty: 0.3
#  retries: 3
#  on_late: run
#  cores: 1
#  preemptible: true
#  checkpoint_every: none
#  tolerance: 0
#  systems: none      # Linux and the submitter's; or a list, such as [linux, windows]
#  guests: false      # whether it may go to a guest, whose owner can read it
#  verify: adaptive   # when a guest's result is checked: always, adaptive or never

# Silence after which a node counts as lost.
#node_timeout: 5s

# How long a volunteer works on without its broker.
#lease: 1h

# How long a node that keeps failing tasks is left out.
#quarantine: 60s

# Whether an urgent task may suspend a running one.
#preempt: true

# The time in which a submitter's past use comes to count half as much against their share.
#share_half_life: 10min

# Who may check a guest's result: anyone, or members.
#checkers: anyone

# How long a finished batch is kept.
#retention: 7d

#limits:
#  payload: 2GB       # a task's arguments, and its result
#  tasks: 2000000     # in one batch
#  output: 64kB       # kept of what a task prints
#  free_disk: 100MB   # below this, new work is refused

# Where machines can be rented, for batches with a max_rent. See docs/renting.md.
#providers: none
