"""The error tree. A command prints the message on one line and exits with `exit_status`."""


class FogError(Exception):
    """Something failed that the user may be able to mend."""

    exit_status = 1


class InputError(FogError, ValueError):
    """A flag, a setting or a file is wrong."""

    exit_status = 2


class FormatError(FogError):
    """Stored data has a format version that this release cannot read."""
