"""Learn a battery while running. docs/method/estimator.md says how, and docs/reference/formats.md in which files."""
