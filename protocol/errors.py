"""The errors that reach a person. Each message says where, what, and what to do."""


class FogwardError(Exception):
    """The work could not be done. Commands print the message and exit with `exit_status`."""

    exit_status = 1


class InputError(FogwardError, ValueError):
    """A file, setting or argument is wrong, and nothing was started."""

    exit_status = 2
