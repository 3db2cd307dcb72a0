"""Operators that join neighbours in a sequence, in linear time."""
