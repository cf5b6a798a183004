"""What passes between the parts: readings, payloads and whole trips."""
