"""Tones: found in the coefficients, measured, and sorted into families."""
