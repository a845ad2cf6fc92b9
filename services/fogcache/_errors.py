"""The error tree. A command prints the message on one line and exits with `exit_status`."""


class FogError(Exception):
    """Something failed that the user may be able to mend."""

    exit_status = 1


class InputError(FogError, ValueError):
    """A flag, a setting or a file is wrong."""

    exit_status = 2


class FormatError(FogError):
    """Stored data has a format version that this release cannot read."""


class UnavailableError(FogError):
    """Work cannot be done just now. The caller of a control route gets 503 and the message."""
