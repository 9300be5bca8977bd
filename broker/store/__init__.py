"""What the broker keeps: SQLite in WAL mode, and large payloads as files named by their SHA-256."""
