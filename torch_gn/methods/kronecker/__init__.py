"""The cheap step: Adam's moments in the eigenbases of two Kronecker factors of the gradients.

This is not Gauss-Newton. Its direction is SOAP's (Vyas et al.: SOAP: Improving and Stabilizing
Shampoo using Adam), with block-diagonal factors and quasi-hyperbolic momentum (Ma and Yarats:
Quasi-hyperbolic Momentum and Adam for Deep Learning). Read `method` first, then `stack` for the
direction and `length` for the rate.
"""
