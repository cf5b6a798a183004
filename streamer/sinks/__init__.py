"""Where estimates go. Each sink is opened by an async context manager, which delivers what it holds on exit."""
