"""The content type that a file is sent with."""

UNKNOWN = "application/octet-stream"
# The standard library's table depends on the system's, takes a megabyte, and calls .ts a text.
_BY_TYPE = {
    "application/geo+json": "geojson",
    "application/gpx+xml": "gpx",
    "application/gzip": "gz tgz",
    "application/json": "json",
    "application/pdf": "pdf",
    "application/vnd.apple.mpegurl": "m3u8",
    "application/x-bzip2": "bz2",
    "application/x-ndjson": "jsonl ndjson",
    "application/x-tar": "tar",
    "application/x-xz": "xz",
    "application/xml": "xml",
    "application/yaml": "yaml yml",
    "application/zip": "zip",
    "application/zstd": "zst",
    "audio/aac": "aac",
    "audio/flac": "flac",
    "audio/mp4": "m4a",
    "audio/mpeg": "mp3",
    "audio/ogg": "ogg opus",
    "audio/wav": "wav",
    "image/avif": "avif",
    "image/bmp": "bmp",
    "image/gif": "gif",
    "image/heic": "heic",
    "image/jpeg": "jpg jpeg",
    "image/png": "png",
    "image/svg+xml": "svg",
    "image/tiff": "tif tiff",
    "image/webp": "webp",
    "image/x-adobe-dng": "dng",
    "text/css": "css",
    "text/csv": "csv",
    "text/html": "html htm",
    "text/javascript": "js",
    "text/markdown": "md",
    "text/plain": "txt log nmea",
    "text/tab-separated-values": "tsv",
    "video/h264": "h264",
    "video/mp2t": "ts mts m2ts",
    "video/mp4": "mp4 m4v",
    "video/mpeg": "mpg mpeg",
    "video/quicktime": "mov",
    "video/webm": "webm",
    "video/x-matroska": "mkv",
    "video/x-msvideo": "avi",
}
_BY_ENDING = {end: kind for kind, endings in _BY_TYPE.items() for end in endings.split()}


def content_type(name: str) -> str:
    stem, _, ending = name.rpartition(".")
    return _BY_ENDING.get(ending.lower(), UNKNOWN) if stem else UNKNOWN
