"""The problem: its file, its validation and the models that come of it."""
