"""Like subsystems, handled in one pass."""
