"""A file that its writer still touches is proved without holding up the request that sends it."""

import os
from contextlib import contextmanager

import psutil
import pytest

from opecd.model.failures import SourceChanged
from opecd.steps import finish
from opecd.store.fingerprints import READ_BYTES, Fingerprint, digests_of
from opecd.store.sources import Source, SourceKind
from opecd.uploads.reading import WORK_AHEAD, WatchedReader
from tests.support.basics import content

SIZE_BYTES = 100 * READ_BYTES + 5
OFFSETS = range(0, SIZE_BYTES, READ_BYTES)


@contextmanager
def recording(folder, was_open):
    with (folder / "clip").open("w+b", buffering=0) as file:
        file.write(content(SIZE_BYTES))
        descriptor = os.open(file.name, os.O_RDONLY)
        digest = finish(digests_of(descriptor, [SIZE_BYTES]))[SIZE_BYTES]
        version = Fingerprint.of(descriptor)._replace(digest=digest)
        source = Source("token", SourceKind.FILE, str(folder), "clip", SIZE_BYTES)
        source = source._replace(fingerprint=version, was_open=was_open)
        reader = WatchedReader(descriptor, source, None, copy_now=False, keep_copy=False)
        reader.prepare(read_through=False)
        yield file, reader
        reader.close(needed_again=False)


def block_at(reader, offset):
    return reader.read(offset, min(READ_BYTES, SIZE_BYTES - offset))


@pytest.mark.parametrize(("was_open", "blocks_max"), [(True, 3), (False, WORK_AHEAD + 5)])
def test_no_read_of_a_growing_file_waits_for_all_of_it_to_be_hashed(tmp_path, was_open, blocks_max):
    blocks, process = [], psutil.Process()
    with recording(tmp_path, was_open) as (file, reader):
        for offset in OFFSETS:
            if offset > SIZE_BYTES / 2:
                file.write(b"more")
            before_bytes = process.io_counters().read_chars
            blocks.append(block_at(reader, offset))
            assert process.io_counters().read_chars - before_bytes < blocks_max * READ_BYTES

    assert b"".join(blocks) == content(SIZE_BYTES)


@pytest.mark.parametrize("was_open", [True, False])
@pytest.mark.parametrize("restored", [True, False])
def test_a_changed_byte_never_completes_the_file(tmp_path, was_open, restored):
    def send_all():
        (byte,) = os.pread(file.fileno(), 1, spot)
        for offset in OFFSETS:
            if offset == OFFSETS[90]:
                os.pwrite(file.fileno(), bytes([byte ^ 1]), spot)
                file.write(b"more")
            block_at(reader, offset)
            if restored:
                os.pwrite(file.fileno(), bytes([byte]), spot)

    spot = OFFSETS[90] + 7
    with recording(tmp_path, was_open) as (file, reader), pytest.raises(SourceChanged):
        send_all()
