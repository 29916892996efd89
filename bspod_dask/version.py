"""The versions of the package and of what it stores."""

__version__ = "0.1.0"

# Of stored results and transforms; docs/results.md describes it.
FORMAT_VERSION = 1
