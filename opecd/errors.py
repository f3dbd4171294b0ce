"""Errors that a user can fix. They are shown as a message, never as a traceback."""


class OpecdError(Exception):
    """Something failed, and the message names the cause. Each argument is a line of it."""

    exit_code = 1

    def __str__(self) -> str:
        return "; ".join(self.args)


class InputError(OpecdError):
    """A bad argument, configuration, scenario or trace."""

    exit_code = 2


class MissingExtra(OpecdError):
    """A feature needs an optional dependency."""


def describe(error: BaseException) -> str:
    """The cause in words, without Python's "[Errno 2]" decoration."""
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__
