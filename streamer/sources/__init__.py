"""Where readings come from. A source converts sign and units once, at the edge."""
