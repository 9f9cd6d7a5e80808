"""Solvers of the prox-linear subproblem."""
