"""RGGN's exact steps: `method` takes one, and `equations` adds what a PINN needs."""
