"""The Jacobian of the model outputs: factored, dense or matrix-free."""
