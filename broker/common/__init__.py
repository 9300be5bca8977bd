"""What the broker and the volunteer both need. It imports nothing else of either."""
