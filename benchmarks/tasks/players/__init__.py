"""The tasks of players.py."""
