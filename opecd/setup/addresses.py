"""What people paste into `opecd init`, turned into a destination's URL."""

import re
from urllib.parse import parse_qs, quote

from opecd.config.destinations import Address, parse_url

# Other programs' names for the protocols that opecd speaks.
_SCHEMES = {
    "ssh": "sftp",
    "scp": "sftp",
    "dav": "webdav+http",
    "davs": "webdav+https",
    "webdav": "webdav+https",
    "webdavs": "webdav+https",
    "tus": "tus+https",
}
_BY_RCLONE = ("smb", "cifs", "ftp", "ftps", "ftpes", "gs", "b2")
_HOST = r"(?:[\w.-]+|\[[0-9a-fA-F:]+\])"
# [user@]host:path, as for scp and rsync. Without a user, a number after the colon is a port.
_SCP = re.compile(rf"(?P<login>[^@/:]+@{_HOST}|{_HOST}(?=:(?![0-9]+(/|$))))(?::(?P<path>.*))?")
_BARE = re.compile(r"[\w-]+(\.[\w-]+)+(:[0-9]+)?/.*")
_NEXTCLOUD_DAV = re.compile(r"https?://[^/]+(/.*)?/(remote|public)\.php/(web)?dav(/.*)?")
_NEXTCLOUD_PAGE = re.compile(r"(https?://.*?)(?:/index\.php)?/apps/files\b[^?]*(?:\?(.*))?")


def parse_pasted(value: object) -> Address:
    """Parse an address. Error messages never repeat it, because it may hold a password."""
    text = str(value).strip().strip("\"'<>")
    scheme, has_scheme, rest = text.partition("://")
    scheme = scheme.casefold()
    if text.startswith(("\\\\", "//")) or (has_scheme and scheme in _BY_RCLONE):
        raise ValueError(
            f"opecd reaches {scheme if has_scheme else 'smb'} through rclone. Make a remote with "
            "`rclone config`, and then run: opecd init rclone:REMOTE:path"
        )
    if has_scheme and scheme == "rsync":
        raise ValueError(
            "opecd does not speak to an rsync daemon. If that server takes ssh, run: "
            "opecd init USER@HOST:path"
        )
    if has_scheme:
        text = _as_webdav(f"{_SCHEMES.get(scheme, scheme)}://{rest}")
    elif _BARE.fullmatch(text):
        text = _as_webdav(f"https://{text}")
    elif not text.startswith("rclone:") and (found := _SCP.fullmatch(text)):
        path = found["path"] or ""
        path = path if path.startswith("/") else f"/~/{path.removeprefix('~').lstrip('/')}"
        text = f"sftp://{found['login']}{quote(path)}"
    return parse_url(text)


def written(address: Address) -> str:
    """The URL as it is written in the configuration, without the user and the password."""
    prefix = f"{address.protocol}+" if address.protocol in ("tus", "webdav") else ""
    return prefix + address.url


def _as_webdav(url: str) -> str:
    """Turn a Nextcloud or ownCloud address, even one from a browser, into a WebDAV URL."""
    if page := _NEXTCLOUD_PAGE.fullmatch(url):
        folder = parse_qs(page[2] or "").get("dir", ["/"])[0]
        url = f"{page[1]}/remote.php/webdav/{quote(folder.strip('/'))}"
    return f"webdav+{url}" if _NEXTCLOUD_DAV.fullmatch(url) else url
