"""What happens when a library's private interface is not as qpx expects."""

import warnings


def warn_of_change(what: str, cause: object, consequence: str) -> None:
    """Each caller checks its assumptions once, and then keeps to a path that needs none."""
    message = f"qpx does not know {what} in this release ({cause}), so {consequence}."
    warnings.warn(message, RuntimeWarning, stacklevel=3)
