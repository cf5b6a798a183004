"""Learn a model from trips, and score one against them."""
