"""From samples to a `Tick` for each second: screened values, rolling features, and what the model makes of them."""
