"""What sources, sinks and the fleet share of MQTT."""
