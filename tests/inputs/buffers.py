"""A buffer that writes to its socket as FieldTrip's C server does."""

from rtmeg.inputs.fieldtrip import protocol
from rtmeg.inputs.fieldtrip.server import BufferServer

ONE_WRITE_BYTES = 4096


class ReferenceServer(BufferServer):
    """Nagle's algorithm stays on, and a longer reply's prefix is written before its body."""

    def send(self, client, reply):
        if len(reply) > ONE_WRITE_BYTES:
            client.sendall(reply[: protocol.PREFIX_BYTES])
            reply = reply[protocol.PREFIX_BYTES :]
        client.sendall(reply)
