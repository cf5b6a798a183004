"""The CAN ids of standard OBD-II, from ISO 15765-4."""

# A request to every ECU, and the first id of the replies: with 11 bits, and with 29.
TO_ALL = ((0x7DF, 0x7E8), (0x18DB33F1, 0x18DAF100))
# The replies, as an id and a mask.
REPLIES = ((0x7E8, 0x7F8), (0x18DAF100, 0x1FFFFF00))
# For the id of each ECU's replies, the id that it listens on.
LISTENS_ON = {0x7E8 + k: 0x7E0 + k for k in range(8)} | {0x18DAF100 + k: 0x18DA00F1 + (k << 8) for k in range(256)}
