"""Which samples to believe, and what is wrong with the sensors."""
