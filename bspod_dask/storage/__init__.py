"""Paths and URLs, checked files, claims and the stored format. Nothing here knows of SPOD."""
