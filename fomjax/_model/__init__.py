"""Declared, and not yet built."""


def explain() -> None:
    """Not yet built."""
    raise NotImplementedError


def minimize() -> None:
    """Not yet built."""
    raise NotImplementedError
