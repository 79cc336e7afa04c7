"""A worker's side of a sharded run; see `coordinator.sharded`."""
