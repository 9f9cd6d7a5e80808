"""Curve fitting without a training loop."""
