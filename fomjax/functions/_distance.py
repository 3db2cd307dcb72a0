"""Declared, and not yet built."""


def distance() -> None:
    """Not yet built."""
    raise NotImplementedError
