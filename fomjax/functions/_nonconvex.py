"""Declared, and not yet built."""


def l0() -> None:
    """Not yet built."""
    raise NotImplementedError


def mcp() -> None:
    """Not yet built."""
    raise NotImplementedError


def scad() -> None:
    """Not yet built."""
    raise NotImplementedError
