"""A solver's equation r(x) = 0, and the two uses of its inverse Jacobian.

`judge` checks an answer by Newton's correction J⁻¹r, and `implicit` differentiates it. J⁻¹
is a factorisation in `dense`, and an iteration in `krylov`.
"""
