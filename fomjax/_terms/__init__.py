"""Functions, sets and linear maps as values, and their calculus."""
