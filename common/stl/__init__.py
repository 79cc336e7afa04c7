"""Signal Temporal Logic: syntax, parsing, robustness and unrolling."""
