"""Shards: the groups of subsystems that workers hold, and that are spoken to in flat arrays."""
