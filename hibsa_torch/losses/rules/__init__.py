"""The y-updates, as pure functions on declared states. `rule` gives their form."""
