"""Running a volunteer as a service: under systemd, or from login on Windows."""
