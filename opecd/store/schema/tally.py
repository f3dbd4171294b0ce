"""SQL for the totals by bucket. Formats 1 and 2 are built from it, so what it gives must stay."""

UNFINISHED = "state NOT IN ('done', 'cancelled')"


def tally(row: str, sign: str, by_size: bool = False) -> str:
    """Add an upload to its bucket, or take it out."""
    standing = f"iif({row}.state = 'sending', 'queued', {row}.state)"
    key = f"{standing}, {row}.lane, {row}.bucket_s, {row}.bucket_window_s"
    columns = "standing, lane, due_s, window_s"
    if by_size:
        key, columns = f"{key}, length({row}.size_bytes - {row}.sent_bytes)", f"{columns}, digits"
    return f"""
        INSERT INTO buckets
        SELECT {key}, {sign}1, {sign}({row}.size_bytes - {row}.sent_bytes)
        WHERE {row}.{UNFINISHED}
        ON CONFLICT DO UPDATE SET files = files + excluded.files, bytes = bytes + excluded.bytes;
        DELETE FROM buckets WHERE ({columns}) = ({key}) AND files = 0;
    """
