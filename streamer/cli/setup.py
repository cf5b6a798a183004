"""soc-stream setup: find the car, check its signals, and write a config."""
