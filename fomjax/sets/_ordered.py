"""Declared, and not yet built."""


def monotone() -> None:
    """Not yet built."""
    raise NotImplementedError
