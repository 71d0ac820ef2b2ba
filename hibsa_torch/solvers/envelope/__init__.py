"""The method for any f and any prox."""
