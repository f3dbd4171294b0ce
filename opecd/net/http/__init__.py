"""An HTTP/1.1 client over opecd's bound and metered connections."""
