"""Running another program so that all its traffic passes through opecd's own sockets."""
