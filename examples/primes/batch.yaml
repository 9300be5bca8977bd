# With a broker and a volunteer running:  broker submit examples/primes/batch.yaml
function: primes:count          # primes.py, beside this file
deadline: 5s                    # for every task that does not give its own
tasks:
  - {args: [100000]}
  - {args: [200000]}
  - {kwargs: {limit: 5000}, deadline: 300ms, penalty: 0.5}   # urgent, so it goes first
  - {args: [300000], deadline: 1 min}                        # relaxed, so it goes where it is cheapest
