"""Starts real brokers, volunteers and network hosts for the tests and the benchmarks. Not shipped."""
