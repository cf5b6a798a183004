"""Phone apps' exports."""
