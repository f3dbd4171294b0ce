"""What a file costs on the wire, beside its own bytes."""

# Headers and acknowledgements in both directions, TLS records and a few retransmissions.
WIRE_OVERHEAD = 1.12
# A lookup, the handshakes, the requests around the body, and what a socket holds back to close.
FILE_OVERHEAD_BYTES = 32_000


def wire_bytes(payload_bytes: float) -> float:
    """What sending a file should be expected to cost."""
    return payload_bytes * WIRE_OVERHEAD + FILE_OVERHEAD_BYTES


def payload_that_fits(room_bytes: float) -> float:
    """The inverse of `wire_bytes`; negative when not even an empty file fits."""
    return (room_bytes - FILE_OVERHEAD_BYTES) / WIRE_OVERHEAD
