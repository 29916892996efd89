"""Tecplot files, ASCII and binary: zones that are the blocks of a grid, its times, or both."""
