"""Learn a battery while running. docs/own-car.md describes it, and the files in the state folder."""
