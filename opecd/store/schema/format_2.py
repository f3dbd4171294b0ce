"""Lanes by priority and order, watched files that change, and the reasons in the log."""

from opecd.store.schema.tally import UNFINISHED, tally

_LANES = (
    "DROP TRIGGER tally_new",
    "DROP TRIGGER tally_gone",
    "DROP TRIGGER tally_changed",
    "DROP TABLE buckets",
    """CREATE TABLE split_lanes (
        id INTEGER PRIMARY KEY,
        destination TEXT NOT NULL,
        wifi_only INTEGER NOT NULL,
        lane_priority INTEGER NOT NULL,
        newest_first INTEGER NOT NULL DEFAULT 0,
        cellular_max_bytes REAL NOT NULL DEFAULT 9e999,
        backfill INTEGER NOT NULL DEFAULT 0,
        UNIQUE (destination, wifi_only, lane_priority, newest_first, cellular_max_bytes, backfill))""",
    """INSERT INTO split_lanes (destination, wifi_only, lane_priority)
        SELECT DISTINCT destination, wifi_only, priority FROM uploads JOIN lanes ON lane = lanes.id""",
    """UPDATE uploads SET lane = (
        SELECT split_lanes.id FROM split_lanes JOIN lanes USING (destination, wifi_only)
        WHERE lanes.id = lane AND lane_priority = priority)""",
    "DROP TABLE lanes",
    "ALTER TABLE split_lanes RENAME TO lanes",
    "DROP INDEX in_order",
    "CREATE INDEX in_order ON uploads (lane, due_s) WHERE state = 'queued'",
    "CREATE INDEX begun ON uploads (lane) WHERE state = 'queued' AND sent_bytes > 0",
    "DROP INDEX by_size",
    "CREATE INDEX by_size ON uploads (lane, size_bytes - sent_bytes) WHERE state = 'queued'",
    # Totals are also by the digits in what is unsent, so that large files do not hide small ones.
    """CREATE TABLE buckets (
        standing TEXT, lane INTEGER, due_s REAL, window_s REAL, digits INTEGER,
        files INTEGER, bytes INTEGER,
        PRIMARY KEY (standing, lane, due_s, window_s, digits)) WITHOUT ROWID""",
    f"""INSERT INTO buckets SELECT iif(state = 'sending', 'queued', state), lane, bucket_s,
        bucket_window_s, length(size_bytes - sent_bytes), count(*), sum(size_bytes - sent_bytes)
        FROM uploads WHERE {UNFINISHED} GROUP BY 1, 2, 3, 4, 5""",
    f"CREATE TRIGGER tally_new AFTER INSERT ON uploads BEGIN {tally('new', '+', True)} END",
    f"CREATE TRIGGER tally_gone AFTER DELETE ON uploads BEGIN {tally('old', '-', True)} END",
    f"""CREATE TRIGGER tally_changed
        AFTER UPDATE OF state, lane, size_bytes, sent_bytes, bucket_s ON uploads
        WHEN NOT (old.state = 'queued' AND new.state = 'sending')
        BEGIN {tally("new", "+", True)} {tally("old", "-", True)} END""",
)

_LOCAL_FILES = (
    "ALTER TABLE uploads ADD form TEXT NOT NULL DEFAULT 'file'",
    "ALTER TABLE uploads ADD modified_wall_s REAL",
    "ALTER TABLE uploads ADD extends INTEGER",
    "ALTER TABLE uploads ADD may_be_there INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE uploads ADD kept INTEGER NOT NULL DEFAULT 0",
    "DROP INDEX to_release",
    "CREATE INDEX to_release ON uploads (id) WHERE state = 'done' AND holds_source AND NOT kept",
    "CREATE INDEX being_kept ON uploads (folder, changed_s) WHERE kept AND holds_source",
    # The files inside bundles that have not been confirmed yet.
    """CREATE TABLE members (
        bundle TEXT NOT NULL,
        folder BLOB NOT NULL,
        path BLOB NOT NULL,
        fingerprint TEXT NOT NULL,
        surely_closed INTEGER NOT NULL)""",
    "CREATE INDEX by_bundle ON members (bundle)",
    "CREATE INDEX by_member ON members (folder, path)",
    # How far each generation of a log has been turned into parts.
    """CREATE TABLE cursors (
        folder BLOB, path BLOB, inode TEXT, parts INTEGER NOT NULL, cursor TEXT NOT NULL,
        PRIMARY KEY (folder, path, inode)) WITHOUT ROWID""",
    "CREATE INDEX by_inode ON cursors (folder, inode)",
    # Files that are still changing, so that a restart does not restart their deadlines.
    """CREATE TABLE changing (
        folder BLOB, path BLOB, since_s REAL NOT NULL, PRIMARY KEY (folder, path)) WITHOUT ROWID""",
)

_LOG = (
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

QUEUE = (*_LANES, *_LOCAL_FILES, *_LOG)

# The accounts gain plans, demand and switches, which format 1's reader would call damage.
LEDGER = ()
