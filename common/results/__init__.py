"""The result file, its summary, and what falls short in words."""
