"""MinIO and Garage, tus on MinIO, and two WebDAV servers in Python."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from functools import cached_property
from importlib.util import find_spec

import pytest

from tests.support.basics import REPOSITORY, eventually, free_port
from tests.support.servers import S3, SECRET, USER, Moto, Nginx, Tus

CONDA = REPOSITORY / "build/conda/bin"


def conda_program(name, package):
    if not (found := shutil.which(name, path=f"{CONDA}:{os.environ['PATH']}")):
        pytest.skip(
            f"needs {name} (conda-forge's {package}; make test-servers installs it with micromamba)"
        )
    return found


def python_module(name):
    if not find_spec(name):
        pytest.skip(f"needs {name} (make test-servers installs it)")


def succeeds(call):
    from botocore.exceptions import BotoCoreError, ClientError

    with suppress(BotoCoreError, ClientError):
        return call() or True


class Minio(S3):
    stored = Moto.stored

    def command(self):
        settings = [f"MINIO_ROOT_USER={USER}", f"MINIO_ROOT_PASSWORD={SECRET}"]
        settings += ["MINIO_UPDATE=off", "MINIO_BROWSER=off", f"HOME={self.folder}"]
        minio = conda_program("minio", "minio-server")
        return [
            "env",
            *settings,
            minio,
            "server",
            "--quiet",
            "--address",
            self.authority(),
            self.data,
        ]

    def start(self):
        super().start()
        eventually(lambda: succeeds(lambda: self.client.create_bucket(Bucket="bucket")), 60)
        return self

    def unfinished(self):
        """It lists them only for one key at a time, so its own folder is read."""
        return [path.parent.name for path in set(self._partials()) - self._earlier]

    def expire_partials(self):
        """As it does after a day."""
        for path in self._partials():
            shutil.rmtree(path.parent)

    def write_only_settings(self):
        python_module("minio")
        from minio import MinioAdmin
        from minio.credentials import StaticProvider

        credentials = StaticProvider(USER, SECRET)
        admin = MinioAdmin(endpoint=self.authority(), credentials=credentials, secure=False)
        admin.user_add("writer", SECRET)
        admin.policy_set("writeonly", user="writer")
        return self.settings() | {"access_key_id": "writer"}

    def new_place(self):
        super().new_place()
        self._earlier = set(self._partials())

    def _partials(self):
        return list(self.data.glob(".minio.sys/multipart/*/*/xl.meta"))


class Garage(S3):
    stored = Moto.stored
    KEY_ID, KEY = "GK" + "0" * 24, "7f3a" * 16

    def command(self):
        (self.folder / "garage.toml").write_text(f"""
            metadata_dir = "{self.folder}/meta"
            data_dir = "{self.data}"
            db_engine = "sqlite"
            replication_factor = 1
            rpc_bind_addr = "{self.host}:{(rpc := free_port())}"
            rpc_public_addr = "{self.host}:{rpc}"
            rpc_secret = "{self.KEY}"
            [s3_api]
            s3_region = "us-east-1"
            api_bind_addr = "{self.authority()}"
            """)
        return [conda_program("garage", "garage"), "-c", self.folder / "garage.toml", "server"]

    def admin(self, *words):
        command = [conda_program("garage", "garage"), "-c", self.folder / "garage.toml", *words]
        return subprocess.run(command, check=True, capture_output=True, text=True).stdout

    def start(self):
        super().start()
        self.admin(
            "layout", "assign", "-z", "here", "-c", "1G", self.admin("node", "id", "-q")[:16]
        )
        self.admin("layout", "apply", "--version", "1")
        self.admin("bucket", "create", "bucket")
        self.admin("key", "import", "--yes", self.KEY_ID, self.KEY)
        self.admin("bucket", "allow", "--read", "--write", "--key", self.KEY_ID, "bucket")
        return self

    def set_quota(self, size):
        self.admin("bucket", "set-quotas", "--max-size", size or "none", "bucket")

    def write_only_settings(self):
        key_id = "GK" + os.urandom(12).hex()
        self.admin("key", "import", "--yes", key_id, self.KEY)
        self.admin("bucket", "allow", "--write", "--key", key_id, "bucket")
        return self.settings() | {"access_key_id": key_id}

    def _settings(self, authority, secret):
        keys = {
            "access_key_id": self.KEY_ID,
            "secret_access_key": self.KEY if secret == SECRET else secret,
        }
        return super()._settings(authority, secret) | keys

    @cached_property
    def client(self):
        return self._client(self.KEY_ID, self.KEY)


class TusOnS3(Tus):
    """@tus/server with its S3 store, on a MinIO of its own."""

    chunk_bytes = 5 * 2**20

    def new_place(self):
        self._earlier = set(self._keys()) if hasattr(self, "minio") else set()

    def start(self):
        if not (REPOSITORY / "tests/servers/node_modules/@tus/s3-store").exists():
            pytest.skip("needs @tus/s3-store (make test installs it)")
        self.minio = Minio(self.folder / "minio").start()
        return super().start()

    def stop(self):
        super().stop()
        self.minio.stop()

    def command(self):
        *command, options = super().command()
        s3 = {"endpoint": f"http://{self.minio.authority()}", "user": USER}
        return [*command, json.dumps(json.loads(options) | {"s3": s3})]

    def expire_partials(self):
        self.minio.expire_partials()

    def stored(self):
        keys = set(self._keys()) - self._earlier
        return sorted((self._name(key), self._read(key)) for key in keys if f"{key}.info" in keys)

    def unfinished(self):
        keys = set(self._keys()) - self._earlier
        return [
            key for key in keys if key.endswith(".info") and key.removesuffix(".info") not in keys
        ]

    def _keys(self):
        pages = self.minio.client.get_paginator("list_objects_v2").paginate(Bucket="bucket")
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def _read(self, key):
        return self.minio.client.get_object(Bucket="bucket", Key=key)["Body"].read()

    def _name(self, key):
        return json.loads(self._read(f"{key}.info"))["metadata"]["filename"]


class Copyparty(Nginx):
    def command(self):
        python_module("copyparty")
        return ["env", f"XDG_CONFIG_HOME={self.folder}", sys.executable, "-m", "copyparty", "-i", self.host,
                "-p", self.port, "--http-only", "--no-crt", "--no-thumb", "--dav-auth", "--ban-pw", "no",
                "--hist", self.folder / "history", "-a", f"{USER}:{SECRET}",
                "-v", f"{self.data}::rwmd,{USER}"]  # fmt: skip


class WsgiDav(Nginx):
    keeps_dates = False
    loses = ";?"  # it cuts a MOVE's target at these

    def command(self):
        python_module("wsgidav")
        config = {"host": self.host, "port": self.port, "provider_mapping": {"/": str(self.data)}}
        config["simple_dc"] = {"user_mapping": {"*": {USER: {"password": SECRET}}}}
        config["http_authenticator"] = {"accept_digest": False, "default_to_digest": False}
        (self.folder / "wsgidav.json").write_text(json.dumps(config))
        return [
            sys.executable,
            "-m",
            "wsgidav.server.server_cli",
            "-c",
            self.folder / "wsgidav.json",
        ]


STORE_SERVERS = {
    "s3-minio": Minio,
    "s3-garage": Garage,
    "tus-s3": TusOnS3,
    "webdav-copyparty": Copyparty,
    "webdav-wsgidav": WsgiDav,
}
