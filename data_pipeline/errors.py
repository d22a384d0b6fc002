"""The one error that bad input raises, and help with misspelt names."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A file, name or value from the user cannot be used. The message says which, and why.

    Examples
    --------
    >>> try:
    ...     epiloop.load("demo", regions=["Briska"])
    ... except epiloop.InputError as error:
    ...     print("Brisca" in str(error))
    True
    """


def unknown(kind: str, name: str, valid: Iterable[str]) -> InputError:
    """Return the error for a `name` that is not among `valid`, offering the nearest names."""
    by_lower = {choice.lower(): choice for choice in valid}
    if len(by_lower) <= 10:
        return InputError(f"Unknown {kind} {name!r}. Choose from: {', '.join(by_lower.values())}.")
    nearest = difflib.get_close_matches(name.lower(), by_lower, n=3, cutoff=0.0)
    hints = ", ".join(by_lower[match] for match in nearest)
    return InputError(f"Unknown {kind} {name!r}. The nearest names are: {hints}.")
