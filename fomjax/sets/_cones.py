"""Declared, and not yet built."""


def exponential_cone() -> None:
    """Not yet built."""
    raise NotImplementedError
