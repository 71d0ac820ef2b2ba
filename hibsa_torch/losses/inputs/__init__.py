"""Reading losses, groups and constraints in the forms in which users have them."""
