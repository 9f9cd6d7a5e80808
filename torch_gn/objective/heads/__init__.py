"""Recognises the convex functions at the top of a loss's graph."""
