"""More WebDAV and SFTP servers, each of which behaves in its own way."""

import base64
import hashlib
import os
import pwd
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

import pytest

from tests.support.basics import beneath, need_root, program
from tests.support.servers import SECRET, USER, Nginx, RcloneSftp


def _need(path, package):
    if not Path(path).exists():
        pytest.skip(f"needs {path} (package {package})")
    return path


class _Unprivileged:
    """For a server that will not work as root. Its folder must be one that others can enter."""

    account = pwd.getpwnam("nobody") if os.geteuid() == 0 else pwd.getpwuid(os.geteuid())

    def plant(self, name, data):
        super().plant(name, data)
        self._hand_over()

    def _hand_over(self):
        for path in (self.data, self.root, *beneath(self.root)):
            with suppress(FileNotFoundError):
                os.chown(path, self.account.pw_uid, self.account.pw_gid)


class Apache(_Unprivileged, Nginx):
    resumes = True
    keeps_dates = False
    options = ""

    def command(self):
        apache = program("apache2", "apache2-bin")
        modules = "mpm_event authz_core authz_user authn_core authn_file auth_basic dav dav_fs"
        loads = (
            f"LoadModule {m}_module /usr/lib/apache2/modules/mod_{m}.so" for m in modules.split()
        )
        digest = base64.b64encode(hashlib.sha1(SECRET.encode()).digest()).decode()
        (self.folder / "users").write_text(f"{USER}:{{SHA}}{digest}\n")
        (self.folder / "locks").mkdir(exist_ok=True)
        (self.folder / "locks").chmod(0o777)
        self._hand_over()
        (self.folder / "httpd.conf").write_text("\n".join(loads) + f"""
            ServerName {self.host}
            Listen {self.authority()}
            User #{self.account.pw_uid}
            Group #{self.account.pw_gid}
            PidFile httpd.pid
            DefaultRuntimeDir .
            ErrorLog error.log
            StartServers 1
            DocumentRoot {self.data}
            DavLockDB {self.folder}/locks/db
            <Directory {self.data}>
              Dav On
              AuthType Basic
              AuthName files
              AuthUserFile {self.folder}/users
              Require valid-user
              {self.options}
            </Directory>
            """)  # fmt: skip
        return [apache, "-d", self.folder, "-f", "httpd.conf", "-DFOREGROUND"]


class Lighttpd(Nginx):
    keeps_dates = False

    def command(self):
        lighttpd = program("lighttpd", "lighttpd")
        _need("/usr/lib/lighttpd/mod_webdav.so", "lighttpd-mod-webdav")
        (self.folder / "users").write_text(f"{USER}:{SECRET}\n")
        (self.folder / "lighttpd.conf").write_text(f"""
            server.modules = ("mod_auth", "mod_authn_file", "mod_webdav")
            server.bind = "{self.host}"
            server.port = {self.port}
            server.document-root = "{self.data}"
            server.upload-dirs = ("{self.folder}")
            server.stat-cache-engine = "disable"
            webdav.activate = "enable"
            auth.backend = "plain"
            auth.backend.plain.userfile = "{self.folder}/users"
            auth.require = ("/" => ("method" => "basic", "realm" => "files", "require" => "valid-user"))
            """)
        return [lighttpd, "-D", "-f", self.folder / "lighttpd.conf"]


class Sabre(Nginx):
    keeps_dates = False
    plugin = ""

    def command(self):
        php = program("php", "php-cli")
        _need("/usr/share/php/Sabre/autoload.php", "php-sabre-dav")
        return ["env", f"SABRE_FOLDER={self.data}", f"SABRE_PLUGIN={self.plugin}",
                f"SABRE_LOGIN={USER}:{SECRET}", php, "-q", "-S", self.authority(),
                "-t", self.folder, Path(__file__).with_name("php") / "sabre.php"]  # fmt: skip


class SabrePatch(Sabre):
    resumes = True
    chunk_bytes = 2 * 2**20  # of a file of up to 20 MiB
    plugin = "patch"

    def stored(self):
        return [(name, data) for name, data in super().stored() if ".sabredav" not in name]


class SabreChunks(Sabre):
    """Laid out as Nextcloud is, with our own stand-in for its chunked upload."""

    resumes = keeps_dates = True
    chunk_bytes = 5 * 2**20
    plugin = "chunks"

    def new_place(self):
        super().new_place()
        self.place = f"remote.php/dav/files/{USER}/{self.place}"
        self.uploads = self.data / "remote.php/dav/uploads" / USER
        shutil.rmtree(self.uploads, ignore_errors=True)
        for folder in (self.uploads, self.root.parent):
            folder.mkdir(parents=True, exist_ok=True)

    def unfinished(self):
        return super().unfinished() + [path.name for path in self.uploads.iterdir()]


class Proftpd(_Unprivileged, RcloneSftp):
    overwrites = resumes = True
    hides = False

    def command(self):
        proftpd = program("proftpd", "proftpd-core")
        _need("/usr/lib/proftpd/mod_sftp.so", "proftpd-mod-crypto")
        need_root()
        self.key_kinds = {"host": self.RSA}
        self._make_keys()
        hashing = [program("openssl", "openssl"), "passwd", "-1", SECRET]
        hashed = subprocess.run(hashing, check=True, capture_output=True, text=True).stdout.strip()
        ids = f"{self.account.pw_uid}:{self.account.pw_gid}"
        (self.folder / "users").write_text(f"{USER}:{hashed}:{ids}::{self.data}:/bin/sh\n")
        (self.folder / "users").chmod(0o600)
        self._hand_over()
        (self.folder / "proftpd.conf").write_text(f"""
            ModulePath /usr/lib/proftpd
            LoadModule mod_sftp.c
            DefaultAddress {self.host}
            SocketBindTight on
            Port {self.port}
            UseIPv6 off
            UseReverseDNS off
            PidFile {self.folder}/proftpd.pid
            ScoreboardFile {self.folder}/scoreboard
            DelayTable none
            WtmpLog off
            AuthOrder mod_auth_file.c
            AuthUserFile {self.folder}/users
            DefaultRoot ~
            SFTPEngine on
            SFTPHostKey {self.folder}/host
            AllowOverwrite {"on" if self.overwrites else "off"}
            HiddenStores {"on" if self.hides else "off"}
            """)
        return [proftpd, "--nodaemon", "--config", self.folder / "proftpd.conf"]


class ProftpdHiding(Proftpd):
    """A file that is opened again is a fresh one, which takes the old one's place on closing."""

    resumes, hides = False, True


class ProftpdKeeping(Proftpd):
    overwrites = resumes = False


class ProftpdHidingKeeping(ProftpdKeeping):
    hides = True


FOLDER_SERVERS = {
    "webdav-apache": Apache,
    "webdav-lighttpd": Lighttpd,
    "webdav-sabre": Sabre,
    "webdav-sabre-patch": SabrePatch,
    "webdav-sabre-chunks": SabreChunks,
    "sftp-rclone": RcloneSftp,
    "sftp-proftpd": Proftpd,
    "sftp-proftpd-hiding": ProftpdHiding,
    "sftp-proftpd-keeping": ProftpdKeeping,
    "sftp-proftpd-hiding-keeping": ProftpdHidingKeeping,
}
