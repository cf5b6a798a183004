"""One end of an ISO-TP conversation, run by can-isotp in the caller's thread."""

import logging
from collections import deque

import can
import isotp

from streamer.vehicles.profile import MAX_STANDARD_ID, Ecu

# A bus with no other node never takes the frame.
SEND_TIMEOUT_S = 0.1


class Transport:
    """The tester's end, or with `as_ecu` the car's."""

    def __init__(self, bus: can.BusABC, ecu: Ecu, *, as_ecu: bool = False) -> None:
        logging.getLogger("isotp").setLevel(logging.CRITICAL)  # A broken reply is just a missing one.
        step, extended = -1 if as_ecu else 1, ecu.tx > MAX_STANDARD_ID
        txid, rxid = (ecu.tx, ecu.rx)[::step]
        if ecu.address:
            mode = isotp.AddressingMode.Extended_29bits if extended else isotp.AddressingMode.Extended_11bits
            target, source = ecu.address[::step]
            address = isotp.Address(mode, txid, rxid, target_address=target, source_address=source)
        else:
            mode = isotp.AddressingMode.Normal_29bits if extended else isotp.AddressingMode.Normal_11bits
            address = isotp.Address(mode, txid, rxid)
        self._bus, self._rxid, self._inbox = bus, rxid, deque[isotp.CanMessage]()
        params = {"tx_padding": ecu.padding, "blocksize": 0, "stmin": 0}
        self._layer = isotp.TransportLayerLogic(self._next_frame, self._send_frame, address, params=params)

    def send(self, payload: bytes) -> None:
        """Send a message, and give up on any that is under way."""
        self._layer.reset()
        self._layer.send(payload)
        self._layer.process()

    def receive(self, message: can.Message) -> bytearray | None:
        """Take a frame, answer it if the protocol says to, and return a message that it completes."""
        if message.arbitration_id != self._rxid or message.is_error_frame or message.is_remote_frame:
            return None
        frame = isotp.CanMessage(self._rxid, len(message.data), bytes(message.data), message.is_extended_id)
        self._inbox.append(frame)
        self.proceed()
        return self._layer.recv()

    def proceed(self) -> None:
        """Send the frames that are due."""
        self._layer.process()

    def _next_frame(self, timeout: float) -> isotp.CanMessage | None:
        return self._inbox.popleft() if self._inbox else None

    def _send_frame(self, frame: isotp.CanMessage) -> None:
        message = can.Message(arbitration_id=frame.arbitration_id, data=frame.data, is_extended_id=frame.is_extended_id)
        self._bus.send(message, SEND_TIMEOUT_S)
