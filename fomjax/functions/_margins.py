"""Declared, and not yet built."""


def hinge() -> None:
    """Not yet built."""
    raise NotImplementedError


def pinball() -> None:
    """Not yet built."""
    raise NotImplementedError


def huber_loss() -> None:
    """Not yet built."""
    raise NotImplementedError
