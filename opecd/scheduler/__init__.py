"""What may go, on which link, and why not. A snapshot in, a slot out: no clock, socket or disk."""
