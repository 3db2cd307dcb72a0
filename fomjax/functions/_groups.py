"""Declared, and not yet built."""


def group_l1() -> None:
    """Not yet built."""
    raise NotImplementedError
