"""The Kronecker step: a preconditioned gradient that finds its own rate. It is not Gauss-Newton.

`optimizer` is the class, and `update` one step over all parameters. `direction` says where a step
goes and `rate` how far. Nothing here knows of closures, graphs or exact steps.
"""
