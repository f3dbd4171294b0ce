"""Working out the status, with or without a running daemon."""
