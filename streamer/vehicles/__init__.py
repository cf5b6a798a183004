"""What differs between cars."""
