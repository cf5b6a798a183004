"""CAN frames and diagnostic replies -> Reading, as a vehicle profile describes them."""
