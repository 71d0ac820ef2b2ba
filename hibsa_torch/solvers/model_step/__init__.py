"""The method for f linear in y."""
