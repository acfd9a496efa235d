"""The root of the exception tree."""


class Plaza2Error(Exception):
    """Anything that this package reports. The message names the cause and the next step."""


class InputError(Plaza2Error, ValueError):
    """An argument, a setting or a file is wrong. Nothing was sent or stored."""


class WaitTimeout(Plaza2Error, TimeoutError):
    """What was waited for did not happen in time."""


class SchemeMismatch(Plaza2Error):
    """The server's scheme lacks a table or a field that the work needs. The message names it."""
