"""What format 2 of the queue adds for local files."""

FORMAT_2: tuple[str, ...] = ()
