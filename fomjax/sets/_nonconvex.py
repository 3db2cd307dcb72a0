"""Declared, and not yet built."""


def sparse() -> None:
    """Not yet built."""
    raise NotImplementedError


def low_rank() -> None:
    """Not yet built."""
    raise NotImplementedError


def sphere() -> None:
    """Not yet built."""
    raise NotImplementedError
