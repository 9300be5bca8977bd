"""One script for each question. See docs/reference/performance.md."""
