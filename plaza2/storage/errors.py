"""Faults of storage that only a person can mend."""

from plaza2.errors import Plaza2Error


class StorageError(Plaza2Error):
    """The database cannot be used as it is."""


class SchemeConflict(StorageError):
    """A stream's scheme changed in a way that its tables cannot follow. Nothing was dropped."""


class WriteRefused(StorageError):
    """The database rejects what a stream must write. The message gives the cause and the remedy."""
