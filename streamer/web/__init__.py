"""The HTTP server that the live page and the fleet share."""
