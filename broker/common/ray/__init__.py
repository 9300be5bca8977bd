"""Starting a Ray node that listens on loopback only. `launcher` runs `node` as a child process."""
