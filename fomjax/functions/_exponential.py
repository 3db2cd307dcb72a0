"""Declared, and not yet built."""


def softplus() -> None:
    """Not yet built."""
    raise NotImplementedError


def log_sum_exp() -> None:
    """Not yet built."""
    raise NotImplementedError


def poisson() -> None:
    """Not yet built."""
    raise NotImplementedError


def entropy() -> None:
    """Not yet built."""
    raise NotImplementedError
