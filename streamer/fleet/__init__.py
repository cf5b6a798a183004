"""Many vehicles, each with the same tracker as a single stream: over MQTT, and on Spark."""
