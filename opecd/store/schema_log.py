"""What format 2 of the queue adds for the log."""

FORMAT_2: tuple[str, ...] = ()
