"""The tasks of mixtures.py: a text mixture, tasks in many units, and models that memorise."""
