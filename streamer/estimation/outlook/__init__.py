"""What the vehicle is doing, and how long that will take."""
