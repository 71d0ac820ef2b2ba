"""The user's functions, starts, proxes and data, as the methods see them."""
