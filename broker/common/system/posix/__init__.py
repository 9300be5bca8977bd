"""Linux, and with less precision macOS."""
