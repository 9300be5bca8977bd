# The worked example of Hoseiny et al. 2021.
nodes:
  - {name: fog-1, tier: fog, mips: 1500, memory: 220, round_trip: 2ms, cpu_price: 0.3, memory_price: 0.03, bandwidth_price: 0.01}
  - {name: fog-2, tier: fog, mips: 750, memory: 170, round_trip: 4ms, cpu_price: 0.4, memory_price: 0.02, bandwidth_price: 0.02}
  - {name: cloud-1, tier: cloud, mips: 6000, memory: 1024, round_trip: 300ms, cpu_price: 1.5, memory_price: 0.05, bandwidth_price: 0.08}
tasks:
  - {id: t1, work: 2000, memory: 100, input: 0.5, output: 0.1, deadline: 1500ms, qos: 96, penalty: 0.2}
  - {id: t2, work: 3000, memory: 200, input: 1, output: 0.8, deadline: 1000ms, qos: 93, penalty: 0.1}
  - {id: t3, work: 100, memory: 50, input: 0.3, output: 0.5, deadline: 200ms, qos: 95, penalty: 0.4}
  - {id: t4, work: 8000, memory: 180, input: 1.5, output: 0.5, deadline: 5000ms, qos: 92, penalty: 0.5}
  - {id: t5, work: 1500, memory: 70, input: 0.4, output: 0.8, deadline: 2200ms, qos: 99, penalty: 0.2}
  - {id: t6, work: 6000, memory: 120, input: 1.2, output: 1, deadline: 3500ms, qos: 94, penalty: 0.1}
  - {id: t7, work: 300, memory: 150, input: 0.8, output: 0.5, deadline: 400ms, qos: 98, penalty: 0.3}
  - {id: t8, work: 4000, memory: 180, input: 1, output: 0.6, deadline: 1200ms, qos: 91, penalty: 0.3}
  - {id: t9, work: 9000, memory: 100, input: 0.5, output: 0.4, deadline: 8000ms, qos: 90, penalty: 0.4}
  - {id: t10, work: 200, memory: 150, input: 1.4, output: 0.2, deadline: 100ms, qos: 95, penalty: 0.1}
