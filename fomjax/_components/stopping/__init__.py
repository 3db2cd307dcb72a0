"""Residuals and error bounds, which decide when a solve ends."""
