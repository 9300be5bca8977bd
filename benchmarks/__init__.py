"""One script for each question. See docs/performance.md."""
