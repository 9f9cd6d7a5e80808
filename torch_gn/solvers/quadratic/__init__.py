"""Solvers of the damped Gauss-Newton system."""
