"""The file itself: an uncompressed zip of one JSON manifest and the `.npy` arrays that it names.

Nothing in it is code. Every entry has a checksum, and none can be larger than the file.
"""

import json
import math
import os
import secrets
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

VERSION = 1

_MANIFEST = "jaxrisk.json"
_LONGEST_MANIFEST = 2**26
_END_OF_ZIP = b"PK\x05\x06"


def as_path(name: str, x: object) -> Path:
    if not isinstance(x, str | os.PathLike):
        raise TypeError(f"{name} must be the name of a file, got {x!r:.80}")
    return Path(x).expanduser()


def write(path: Path, content: Any) -> None:
    """Store JSON data that may hold arrays. At every moment, `path` is the old file or the new."""
    arrays: list[np.ndarray] = []

    def named(array: np.ndarray) -> Any:
        arrays.append(array)
        return {"array": f"{len(arrays) - 1}.npy"}

    manifest = {"format": "jaxrisk", "version": VERSION, "content": content}
    text = json.dumps(manifest, default=named, allow_nan=False)
    if len(text) > _LONGEST_MANIFEST:
        raise ValueError(
            f"cannot save to {path}: its description is over {_LONGEST_MANIFEST:,} bytes"
        )
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
        for i, array in enumerate(arrays):
            with archive.open(f"{i}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, np.ascontiguousarray(array), (1, 0), allow_pickle=False)


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    target = path.resolve()  # a link stays a link
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: its folder does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot save to {path}: it is a folder or a device, and not a file")
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.part")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        with suppress(FileNotFoundError):
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, f"cannot save: {error.strerror}", str(path)) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def read(path: Path) -> Any:
    """What `write` stored."""
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot load {path}: it is a folder or a device, and not a file")
    with path.open("rb") as file, naming(path):
        archive = _opened(file)
        text = archive.read(_MANIFEST)
        manifest = json.loads(text)
        if manifest["format"] != "jaxrisk" or type(manifest["version"]) is not int:
            raise ValueError("it is not a file that jaxrisk saved")
        if not 1 <= manifest["version"] <= VERSION:
            raise ValueError(
                f"it is of format version {manifest['version']}, and this jaxrisk reads up to "
                f"version {VERSION}; upgrade to a newer jaxrisk"
            )
        unread = set(archive.namelist())  # each is read once, so memory follows the file's size

        def filled(node: dict[str, Any]) -> Any:
            if node.keys() != {"array"}:
                return node
            unread.remove(node["array"])
            return _array(archive, node["array"])

        return json.loads(text, object_hook=filled)["content"]


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Whatever goes wrong with a file's content is a ValueError that names the file."""
    try:
        yield
    except Exception as error:
        cause = str(error) if type(error) is ValueError else f"it is damaged ({error!r:.200})"
        raise ValueError(f"cannot load {path}: {cause}") from error


def _opened(file: IO[bytes]) -> zipfile.ZipFile:
    start, size = file.read(30 + len(_MANIFEST)), file.seek(0, os.SEEK_END)
    if not size:
        raise ValueError("it is empty, or was cut short")
    is_short = len(start) < 30 + len(_MANIFEST) and b"PK\x03\x04".startswith(start[:4])
    if not is_short and not (start.startswith(b"PK") and start.endswith(_MANIFEST.encode())):
        raise ValueError("it is not a file that jaxrisk saved")
    file.seek(max(size - 22, 0))
    if is_short or file.read(4) != _END_OF_ZIP:
        raise ValueError("it was cut short, or has had something added at its end")
    archive = zipfile.ZipFile(file)
    entries = archive.infolist()
    if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
        raise ValueError("it has been compressed, which jaxrisk's files never are")
    if sum(entry.file_size for entry in entries) > size:
        raise ValueError("it is oversized: its entries claim more bytes than it has")
    if archive.getinfo(_MANIFEST).file_size > _LONGEST_MANIFEST:
        raise ValueError(f"it is oversized: its description is over {_LONGEST_MANIFEST:,} bytes")
    return archive


def _array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """NumPy's own reader would first make room for whatever shape the header claims."""
    with archive.open(name) as entry:
        npy.read_magic(entry)
        shape, is_fortran, dtype = npy.read_array_header_1_0(entry)
        data = entry.read()
    if dtype.kind not in "biuf" or is_fortran or math.prod(shape) * dtype.itemsize != len(data):
        raise ValueError(f"it is damaged or oversized: {name} is not the array that it claims")
    return np.frombuffer(data, dtype).reshape(shape).astype(dtype.newbyteorder("="))
