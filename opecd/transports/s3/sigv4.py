"""AWS Signature Version 4, as S3 uses it. Importing botocore for this would cost 29 MiB."""

import hashlib
import hmac
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import quote


@dataclass(frozen=True, slots=True)
class Signer:
    access_key_id: str = field(repr=False)
    secret_access_key: str = field(repr=False)
    session_token: str | None = field(repr=False)
    region: str

    def sign(
        self,
        method: str,
        path: str,
        query: Mapping[str, str],
        headers: Mapping[str, str],
        payload_sha256: str,
        wall_s: float,
    ) -> dict[str, str]:
        """The headers to send. `path` is already escaped, and `headers` includes the host."""
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(wall_s))
        signed = {name.lower(): " ".join(value.split()) for name, value in headers.items()}
        signed |= {"x-amz-date": moment, "x-amz-content-sha256": payload_sha256}
        if self.session_token:
            signed["x-amz-security-token"] = self.session_token
        names = sorted(signed)
        canonical = "\n".join(
            (
                method,
                path,
                query_string(query),
                "".join(f"{name}:{signed[name]}\n" for name in names),
                ";".join(names),
                payload_sha256,
            )
        )
        scope = (moment[:8], self.region, "s3", "aws4_request")
        digest = hashlib.sha256(canonical.encode()).hexdigest()
        key = f"AWS4{self.secret_access_key}".encode()
        for part in (*scope, "\n".join(("AWS4-HMAC-SHA256", moment, "/".join(scope), digest))):
            key = hmac.digest(key, part.encode(), "sha256")
        signed["authorization"] = (
            f"AWS4-HMAC-SHA256 Credential={self.access_key_id}/{'/'.join(scope)}, "
            f"SignedHeaders={';'.join(names)}, Signature={key.hex()}"
        )
        return signed


def query_string(query: Mapping[str, str]) -> str:
    return "&".join(f"{quote(k, safe='')}={quote(v, safe='')}" for k, v in sorted(query.items()))
