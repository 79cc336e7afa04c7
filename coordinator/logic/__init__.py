"""Step 1: which predicates hold at which steps. And choosing again."""
