"""`adlpmm`: the published step in `method`, and its accelerations beside it."""
