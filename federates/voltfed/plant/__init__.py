"""The simulated world: demand, events, meters, and what devices deliver."""
