"""What a battery is like: features, circuit, forest, the model and its file."""
