"""Extra backward passes, which measure the gradients of a loss and its constraints."""
