"""Declared, and not yet built."""


def ssnal() -> None:
    """Not yet built."""
    raise NotImplementedError
