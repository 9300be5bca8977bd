"""The cost model and the policies. A `problem.Problem` in, a `problem.Plan` out.

A search reads the clock only to keep within `Search.seconds`, where that is given.
Importing this package, `costs` or `registry` loads neither NumPy nor Numba.
"""
