"""Held-out loss against processor time on twelve deep-learning tasks."""
