<?php
// A stand-in for Nextcloud's chunked upload, version 2, written from its developer manual.
// It also takes X-OC-Mtime, and refuses some of the names that Nextcloud does.

use Sabre\DAV;
use Sabre\DAV\Exception\BadRequest;

class Chunking extends DAV\ServerPlugin
{
    const CHUNK_BYTES_MIN = 5 * 1024 * 1024;

    private $server;

    public function __construct(private string $folder)
    {
    }

    public function initialize(DAV\Server $server)
    {
        $this->server = $server;
        $server->subscribeEvent('beforeMethod', [$this, 'beforeMethod'], 200);
        $server->subscribeEvent('afterCreateFile', [$this, 'keepDate']);
        $server->subscribeEvent('afterWriteContent', [$this, 'keepDate']);
    }

    public function beforeMethod($method, $path)
    {
        $destination = $this->header('Destination');
        $target = $destination ? $this->server->calculateUri($destination) : $path;
        if (preg_match('~\\\\|\.(file)?part$|/\.htaccess$~', $target) && $method !== 'HEAD') {
            throw new BadRequest('File name contains at least one invalid character');
        }
        if (!preg_match('~^(remote\.php/dav/uploads/[^/]+/[^/]+)(?:/(.+))?$~', $path, $found)) {
            return true;
        }
        if (in_array($method, ['MKCOL', 'PUT', 'MOVE']) && !$destination) {
            throw new BadRequest('Every request needs a Destination');
        }
        if ($method === 'GET') {
            throw new DAV\Exception\MethodNotAllowed('Chunks cannot be read');
        }
        if ($method === 'PUT' && !(ctype_digit($found[2]) && $found[2] >= 1 && $found[2] <= 10000)) {
            throw new BadRequest('A chunk is named by a number from 1 to 10000');
        }
        if ($method !== 'MOVE' || $found[2] !== '.file') {
            return true;
        }
        $this->join($found[1], $target);
        return false;
    }

    public function keepDate($path)
    {
        if ($date = $this->header('X-OC-Mtime')) {
            touch("$this->folder/$path", (int) $date);
        }
    }

    private function join($upload, $target)
    {
        $this->server->tree->getNodeForPath($upload);
        $chunks = glob("$this->folder/$upload/*");
        natsort($chunks);
        $sizes = array_map('filesize', array_values($chunks));
        if (array_sum($sizes) != $this->header('OC-Total-Length')) {
            throw new BadRequest('The chunks do not add up to OC-Total-Length');
        }
        if (count($sizes) > 1 && min(array_slice($sizes, 0, -1)) < self::CHUNK_BYTES_MIN) {
            throw new BadRequest('Only the last chunk may be smaller than 5 MiB');
        }
        $existed = file_exists("$this->folder/$target");
        $joined = fopen("$this->folder/$target", 'w');
        foreach ($chunks as $chunk) {
            stream_copy_to_stream(fopen($chunk, 'r'), $joined);
        }
        fclose($joined);
        $this->keepDate($target);
        $this->server->tree->delete($upload);
        $this->server->httpResponse->sendStatus($existed ? 204 : 201);
    }

    private function header($name)
    {
        return $this->server->httpRequest->getHeader($name);
    }
}
