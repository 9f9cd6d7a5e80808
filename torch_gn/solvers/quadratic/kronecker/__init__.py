"""Two Kronecker factors of each weight's Gauss-Newton curvature, to precondition CG.

A relative of K-FAC (Martens and Grosse: Optimizing Neural Networks with Kronecker-factored
Approximate Curvature).
"""
