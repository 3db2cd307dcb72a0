"""All that leans on the internals of XLA's CPU back end."""
