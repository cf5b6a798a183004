"""The simulated demo trip."""
