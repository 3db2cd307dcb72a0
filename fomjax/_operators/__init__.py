"""Prox maps and projections: pure array code."""
