"""What a run needs besides mathematics: workers, a clock, progress, checkpoints."""
