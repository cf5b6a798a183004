"""soc-stream setup: from what is heard on a bus or a broker to a config."""
