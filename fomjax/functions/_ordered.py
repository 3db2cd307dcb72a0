"""Declared, and not yet built."""


def sorted_l1() -> None:
    """Not yet built."""
    raise NotImplementedError


def total_variation_1d() -> None:
    """Not yet built."""
    raise NotImplementedError


def total_variation() -> None:
    """Not yet built."""
    raise NotImplementedError
