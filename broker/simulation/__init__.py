"""What a policy would do, without running anything."""
