"""The search for a design: `loop` is the whole of it, and `stages` says what it is used for."""
