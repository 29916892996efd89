"""The versions of the package and of what it stores."""

__version__ = "0.2.0"

# Of stored results and transforms; docs/stores.md describes it.
FORMAT_VERSION = 2
