"""Windows 10 and later. See `posix` for what each name means."""
