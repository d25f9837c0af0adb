"""What can go wrong in a call of a program."""


class SolverError(RuntimeError):
    """The call gave no usable value at its point."""


class SolverSetupError(RuntimeError):
    """No call can be made here, at any point. It stops a run, and marks no point as failed."""
