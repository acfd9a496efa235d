"""The version of each format that plaza2 stores. A release writes the last, and reads all from the first."""

DATABASE = 4
RECORDING = 1
JOURNAL = 1
CONFIGURATION = 1
EXPORT = 1
FEED_EXPORT = 1
FEED_EXPORT_BY_DATE = 1


def written() -> dict[str, int]:
    """The version that this release writes, by the format's name."""
    return {
        "database": DATABASE,
        "recording": RECORDING,
        "journal": JOURNAL,
        "configuration": CONFIGURATION,
        "export": EXPORT,
        "feed export": FEED_EXPORT,
        "feed export by date": FEED_EXPORT_BY_DATE,
    }


def describe() -> str:
    """What this release reads and writes, in one line."""
    return ", ".join(
        f"{name} {version}" + (f" (reads 1 to {version})" if version > 1 else "")
        for name, version in written().items()
    )
