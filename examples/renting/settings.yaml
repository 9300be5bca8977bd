# A provider whose "machines" are processes on this one, to show the three commands and to try renting for free.
#
#     broker start --config examples/renting/settings.yaml &
#     broker submit examples/renting/batch.yaml
#     broker machines
providers:
  - name: shop
    kind: command
    slots: 2
    memory: 1GB
    price_per_hour: 6
    max: 2
    boot: 10s
    start: [./start]
    stop: [./stop]
    list: [./list]
    volunteer: [volunteer]  # it is installed here already
    terms: [--on-battery]
