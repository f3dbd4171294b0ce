"""Running another program so that all its traffic passes through those sockets."""
