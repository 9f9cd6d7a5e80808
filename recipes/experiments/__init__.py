"""One module per recipe, each with a ``Config``, its ``QUICK`` sizes and a ``main``."""
