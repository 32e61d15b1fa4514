"""Methods that use the ends of a spectrum: Chebyshev polynomials and Lanczos."""
