"""Readers of text: one table reader for every dialect, and OpenFOAM probes."""
