"""Pytree arithmetic, input checks and control flow, which every layer uses."""
