"""Fetching the owner's request, over a connection that an upload has opened."""

from opecd.model.failures import PermanentFailure
from opecd.model.requests import REQUEST_BYTES_MAX, RequestFile, RequestQuery
from opecd.transports.base import Transport


def fetch_request(transport: Transport, query: RequestQuery) -> RequestFile:
    """Raises what a transport raises."""
    if (stored := transport.look_up(query.name)) is None:
        return RequestFile()
    stamp = (stored.size_bytes, stored.modified_wall_s())
    if stamp == query.known_stamp or not 0 <= stored.size_bytes <= REQUEST_BYTES_MAX:
        return RequestFile(stamp)
    blocks = stored.read(0, stored.size_bytes) if stored.size_bytes else ()
    if blocks is None:
        raise PermanentFailure(f"the destination does not let {query.name} be read")
    content = b""
    for block in blocks:
        content += block
        if len(content) > stored.size_bytes:
            break
    if len(content) != stored.size_bytes:
        raise PermanentFailure(f"{query.name} changed while it was being read")
    return RequestFile(stamp, content)
