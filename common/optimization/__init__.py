"""Programs, the solvers that take them, and one block of an interior-point method."""
