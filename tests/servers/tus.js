// The reference tus server for Node.js, configured by one JSON argument.
import fs from "node:fs";
import http from "node:http";
import https from "node:https";
import { FileStore } from "@tus/file-store";
import { Server } from "@tus/server";

const { host, port, folder, token, certificate, key, s3 } = JSON.parse(process.argv[2]);

async function onS3() {
  const { S3Store } = await import("@tus/s3-store");
  const credentials = { accessKeyId: s3.user, secretAccessKey: token };
  const place = { bucket: "bucket", region: "us-east-1", endpoint: s3.endpoint, forcePathStyle: true };
  return new S3Store({ partSize: 5 * 1024 * 1024, s3ClientConfig: { ...place, credentials } });
}

const tus = new Server({
  path: "/files",
  datastore: s3 ? await onS3() : new FileStore({ directory: folder }),
  async onIncomingRequest(request) {
    if (request.headers.get("authorization") !== `Bearer ${token}`) {
      throw { status_code: 401, body: "Unauthorized" };
    }
  },
});
const handle = (request, response) => tus.handle(request, response);
const server = certificate
  ? https.createServer({ cert: fs.readFileSync(certificate), key: fs.readFileSync(key) }, handle)
  : http.createServer(handle);
server.listen(port, host);
