"""Step 2: the contracts, by subgradients, by Newton rounds or in one program."""
