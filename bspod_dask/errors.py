"""The errors that the package raises. Each message names the cause and the remedy."""


class BspodError(ValueError):
    """Base class of every error about input that cannot be used."""


class RecordError(BspodError):
    """The record's files, grid, time axis or values cannot be used."""


class OptionError(BspodError):
    """An option has a value that cannot be used."""


class ResourceError(BspodError):
    """The job needs more memory, disk or workers than it has."""


class StoreError(BspodError):
    """A store or scratch folder is in the way, in use, incomplete or out of reach."""


class QualityWarning(UserWarning):
    """The eigenvalues or modes of a result are materially wrong. `result.spod.diagnose()` says why."""
