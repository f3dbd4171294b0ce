"""Sockets that are bound to one link, counted, and can be cut; TLS and name lookups over them."""
