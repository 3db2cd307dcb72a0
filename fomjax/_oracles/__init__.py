"""The terms of a model, traced and checked, in the forms that methods call."""
