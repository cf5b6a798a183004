"""What a battery is like: its circuit, forest, noise and uncertainty, and the file that holds them."""
