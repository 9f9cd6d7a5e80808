"""The four optimizers and their base class."""
