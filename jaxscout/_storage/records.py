"""The file format of checkpoints and saved results: a header, then records that are only ever appended.

The header is 8 magic bytes, a 4-byte version and the 8-byte length of the committed part, little-endian.
A record is its 8-byte length and a NumPy ``.npz`` archive, read without pickle. The header is rewritten
after a record is on disk, so a killed writer leaves at most a tail that readers ignore, while a file
shorter than its header says has been cut.
"""

import contextlib
import errno
import functools
import io
import itertools
import os
import stat
import struct
import uuid
import zipfile
from collections.abc import Generator, Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxscout._storage import migrations
from jaxscout._storage.schema import Record

_MAGIC = b"JAXSCOUT"
_HEADER = struct.Struct("<8sIQ")
_LENGTH = struct.Struct("<Q")


def _commit(file: BinaryIO, records: Iterable[Record]) -> None:
    for record in records:
        archive = io.BytesIO()
        np.savez(archive, allow_pickle=False, **record)
        file.write(_LENGTH.pack(archive.tell()))
        file.write(archive.getbuffer())
    end = file.truncate()
    file.flush()
    os.fsync(file.fileno())
    file.seek(0)
    file.write(_HEADER.pack(_MAGIC, migrations.VERSION, end))
    file.flush()
    os.fsync(file.fileno())


def _sync_folder(folder: Path) -> None:
    """A replaced file survives a power cut only once its folder is on disk. Windows cannot open one."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _open_like(partial: Path, path: Path) -> BinaryIO:
    """A new file that is at no moment open to more readers than the one at `path`, if there is one."""
    partial.unlink(missing_ok=True)
    if not path.exists():
        return partial.open("xb")
    if not os.access(path, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), str(path))
    file, old = open(partial, "xb", opener=functools.partial(os.open, mode=0o600)), path.stat()  # noqa: SIM115
    mode = stat.S_IMODE(old.st_mode)
    if partial.stat().st_gid != old.st_gid:
        try:
            os.chown(partial, -1, old.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG
    partial.chmod(mode)
    return file


def write(path: Path, records: Iterable[Record], is_locked: bool = False) -> None:
    """Replace the file, atomically, and keep its permissions and any symbolic link to it.

    Of several writers, the last wins whole.
    """
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    # The holder of a lock reuses one name, so that killed runs leave no litter.
    partial = path.with_name(f".{path.name}{'' if is_locked else '.' + uuid.uuid4().hex[:12]}.partial")
    try:
        with _open_like(partial, path) as file:
            file.seek(_HEADER.size)
            _commit(file, records)
        partial.replace(path)
        _sync_folder(path.parent)
    finally:
        partial.unlink(missing_ok=True)


def _kind(record: Record) -> str:
    if "run" in record:
        return "a checkpoint"
    return (
        "the result of one run" if "result" in record and "alone" not in record else "many data sets' results"
    )


def save(path: Path, records: Iterable[Record]) -> None:
    """As `write`, but only over an empty file or one of the same kind."""
    first = list(itertools.islice(records := iter(records), 1))
    if path.exists() and not path.is_file():
        raise ValueError(f"{str(path)!r} is not a regular file: choose another path.")
    if path.exists() and path.stat().st_size:
        with contextlib.closing(read(path)) as stream:
            found = _kind(next(stream, {}))
        if found != _kind(first[0] if first else {}):
            raise ValueError(
                f"The file {str(path)!r} holds {found}, which saving over it would destroy. It was left as it"
                " is: remove it, or choose another path."
            )
    write(path, itertools.chain(first, records))


def append(path: Path, *new: Record) -> None:
    with path.open("r+b") as file:
        _, version, end = _HEADER.unpack(file.read(_HEADER.size))
        if version == migrations.VERSION:
            file.seek(end)
            _commit(file, new)
            return
    # A file has one version, so an older one is rewritten whole.
    write(path, itertools.chain(read(path), new), is_locked=True)


def read(path: Path) -> Generator[Record, None, None]:
    def refuse(reason: str) -> ValueError:
        return ValueError(
            f"The file {str(path)!r} {reason}. It was left as it is; to start afresh, remove it or choose"
            " another path."
        )

    with path.open("rb") as file:
        header = file.read(_HEADER.size)
        if not _MAGIC.startswith(header[: len(_MAGIC)]):
            raise refuse("is not a jaxscout checkpoint or result")
        if len(header) < _HEADER.size:
            raise refuse("is cut short (truncated): it has no whole header")
        _, version, end = _HEADER.unpack(header)
        if version < 1:
            raise refuse("is corrupt: its header has no format version")
        if version > migrations.VERSION:
            raise refuse(f"has format version {version}, which needs a newer jaxscout than this one")
        if (size := path.stat().st_size) < end:
            raise refuse(f"is cut short (truncated): {size:,} of its {end:,} bytes are there")
        while file.tell() < end:
            try:
                (length,) = _LENGTH.unpack(file.read(_LENGTH.size))
                with np.load(io.BytesIO(file.read(min(length, end))), allow_pickle=False) as archive:
                    record = dict(archive)
            except (
                zipfile.BadZipFile,
                struct.error,
                ValueError,
                OSError,
                EOFError,
                NotImplementedError,
            ) as error:
                raise refuse("is corrupt: a record fails its checksum") from error
            if record := migrations.migrate(record, version):
                yield record
