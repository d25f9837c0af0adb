"""When to repeat the searches that are too slow to make after every call."""

_GROWTH = 1.3  # of the calls, between two searches: the calls in between change the result little
_FRESH = 1.02  # work that was done on so nearly the same calls would come out the same
_STRIDE = 50  # calls: one more barely moves the fit of so many, and fits take the time
_CHECK_STRIDE = 20  # the same for the calls of checks, which are needed whatever each one gives
_NOISY_STRIDE = 12  # the same under noise, where one call tells even less


def is_due(calls: int, done_at: float, is_urgent: bool = False) -> bool:
    """Whether a search that was last made on `done_at` calls is to be made on these `calls`.

    It `is_urgent` before a stop, and so is the tuning of parameters at any step.
    """
    return max(calls, done_at) >= (_FRESH if is_urgent else _GROWTH) * min(calls, done_at)


def stride(calls: int, is_noisy: bool = False) -> int:
    """How many calls to choose on one fit, after so many `calls`."""
    return 1 + calls // (_NOISY_STRIDE if is_noisy else _STRIDE)


def check_stride(calls: int) -> int:
    """How many calls the checks may choose on one fit, after so many `calls`."""
    return 1 + calls // _CHECK_STRIDE
