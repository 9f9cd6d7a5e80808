"""Ways to take a step, each with its own state."""
