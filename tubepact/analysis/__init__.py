"""Closed loops and traces: simulating and monitoring."""
