"""Less wear on the card. Its uploads may lie in pockets, which an older opecd would not find."""

QUEUE = (
    # WITHOUT ROWID spilled the timeline into an overflow page, so each mark wrote three pages.
    "CREATE TABLE old_settings AS SELECT * FROM settings",
    "DROP TABLE settings",
    "CREATE TABLE settings (key TEXT PRIMARY KEY NOT NULL, value TEXT NOT NULL)",
    "INSERT INTO settings SELECT * FROM old_settings",
    "DROP TABLE old_settings",
)
