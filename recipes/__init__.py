"""The experiments of the four papers. Run ``python -m recipes NAME``."""
