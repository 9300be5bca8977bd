"""What the broker and the volunteer both need. It imports nothing else of either.

Most modules at this level are named by stored pickles or imported by every runner as it starts.
"""
