"""What the coordinator and the agents tell each other, and how it travels."""
