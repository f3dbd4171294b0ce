"""An HTTP/1.1 client over those sockets."""
