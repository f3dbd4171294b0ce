"""What format 2 of the queue adds for the log."""

FORMAT_2: tuple[str, ...] = (
    # AUTOINCREMENT cost a page of every commit. Pruning keeps the last row, so no id comes back.
    """CREATE TABLE plain_events (
        id INTEGER PRIMARY KEY,
        time_s REAL NOT NULL,
        wall_s REAL NOT NULL,
        kind TEXT NOT NULL,
        level INTEGER NOT NULL,
        upload_id INTEGER,
        link TEXT,
        message TEXT NOT NULL,
        details TEXT NOT NULL)""",
    "INSERT INTO plain_events SELECT * FROM events",
    "DROP TABLE events",
    "ALTER TABLE plain_events RENAME TO events",
    "CREATE INDEX by_upload ON events (upload_id) WHERE upload_id IS NOT NULL",
    # The scheduler's rules for a lane, from then on. Lane 0 says that the daemon was not running.
    """CREATE TABLE waits (
        id INTEGER PRIMARY KEY,
        time_s REAL NOT NULL,
        wall_s REAL NOT NULL,
        lane INTEGER NOT NULL,
        rules TEXT)""",
    "CREATE INDEX by_lane ON waits (lane)",
    "INSERT INTO waits SELECT NULL, -9e999, 0, 0, NULL WHERE NOT EXISTS (SELECT * FROM samples)",
    # What the rules were applied to. A file that is queued and then sent needs no row.
    """CREATE TABLE revisions (
        id INTEGER PRIMARY KEY,
        time_s REAL NOT NULL,
        upload_id INTEGER NOT NULL,
        after_event INTEGER NOT NULL,
        state TEXT NOT NULL,
        note TEXT,
        sent_bytes INTEGER NOT NULL,
        old_lane INTEGER NOT NULL,
        old_size_bytes INTEGER NOT NULL,
        old_due_s REAL NOT NULL,
        old_bucket_s REAL NOT NULL,
        old_bucket_window_s REAL NOT NULL)""",
    "CREATE INDEX revisions_by_upload ON revisions (upload_id)",
    """CREATE TRIGGER revised AFTER UPDATE OF state, lane, size_bytes, sent_bytes, due_s ON uploads
        WHEN new.state NOT IN ('sending', 'done', 'cancelled')
            AND (new.state, new.lane, new.size_bytes, new.sent_bytes, new.due_s)
             != (old.state, old.lane, old.size_bytes, old.sent_bytes, old.due_s)
        BEGIN INSERT INTO revisions VALUES (
            NULL,
            max(new.changed_s, coalesce(
                (SELECT json_extract(value, '$.time_s') FROM settings WHERE key = 'timeline'), 0)),
            new.id,
            coalesce((SELECT max(id) FROM events), 0),
            new.state, new.note, new.sent_bytes,
            old.lane, old.size_bytes, old.due_s, old.bucket_s, old.bucket_window_s);
        END""",
)
