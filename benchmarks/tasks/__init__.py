"""Data, models and problems."""
