"""Step rules: how far to go, and when to stop."""
