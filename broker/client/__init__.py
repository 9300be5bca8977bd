"""The submitter's side. It loads neither Ray, nor Numba, nor the server."""
