"""What starts soc-stream as a Home Assistant add-on."""
