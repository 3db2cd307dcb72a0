"""The one loop, and all that a solver gets from it: closures, batching, derivatives, status."""
