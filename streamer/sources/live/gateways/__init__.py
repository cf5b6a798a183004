"""Samples that a gateway publishes over MQTT. One vehicle and the fleet read them alike."""
