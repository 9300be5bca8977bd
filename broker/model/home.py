"""Where the broker keeps its state."""

import os
from pathlib import Path


def broker_home() -> Path:
    """The absolute path of the broker's home, which need not exist yet."""
    if chosen := os.environ.get("BROKER_HOME"):
        return Path(chosen).expanduser().absolute()
    import platformdirs

    return platformdirs.user_data_path("fog-broker", appauthor=False) / "broker"
