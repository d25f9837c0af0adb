"""What can go wrong in a call of a program."""


def printable(text: str) -> str:
    """A path that is not UTF-8 holds surrogates, and OpenTURNS crashes on a text with one."""
    return text.encode(errors="backslashreplace").decode()


class _PrintableError(RuntimeError):
    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class SolverError(_PrintableError):
    """The call gave no usable value at its point."""


class SolverSetupError(_PrintableError):
    """No call can be made here, at any point. It stops a run, and marks no point as failed."""
