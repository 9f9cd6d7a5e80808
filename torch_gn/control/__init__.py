"""Step control: how much to damp, and which trial point to keep."""
