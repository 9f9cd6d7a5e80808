"""Gauss-Newton curvature as two Kronecker factors for each weight, kept across batches.

A relative of EKFAC (George et al.: Fast Approximate Natural Gradient Descent in a
Kronecker-factored Eigenbasis) and SOAP (Vyas et al.: SOAP: Improving and Stabilizing Shampoo
using Adam).
"""
