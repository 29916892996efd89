"""Tests of a decomposition for the faults that bias it, from its eigenvalues and coefficients alone."""
