"""A joblib backend named "broker". Importing this module registers it.

with joblib.parallel_config(backend="broker"):                 # the newest open client, or else Client()
with joblib.parallel_config(backend="broker", client=urgent):  # a client, or one of its options(...)
"""

from broker.client.client import default_client
from broker.client.joblib_backend import register

__all__: list[str] = []

register(default_client)
