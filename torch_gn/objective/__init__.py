"""Runs the closure and splits its loss into outer functions and model outputs."""
