"""Solvers for the subproblem of one step."""
