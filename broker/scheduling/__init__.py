"""The cost model and the policies. Pure: a `problem.Problem` in, a `problem.Plan` out.

Importing this package, `costs` or `registry` loads neither NumPy nor Numba.
"""
