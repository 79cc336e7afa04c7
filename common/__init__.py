"""What agents and the coordinator both know. Private: import `tubepact` instead."""
