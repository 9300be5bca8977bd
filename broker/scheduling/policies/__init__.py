"""One module a policy. `min_v.py` defines `POLICY`, and is thereby the policy `min-v`."""
