"""The one CAN decoder, for buses and logs alike."""
