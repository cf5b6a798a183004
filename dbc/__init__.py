"""Vehicle profiles and the DBC files they use."""
