"""The one file inside a gzip or zip archive."""

import gzip
import io
import zipfile
from pathlib import PurePosixPath

from agcm.errors import DataError
from agcm.support.wording import listing

# A few megabytes can unpack to more than any memory holds.
UNPACKED_BYTES = 1_000_000_000

GZIP, _ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
_SYSTEM_FILES = (".DS_Store", "Thumbs.db", "desktop.ini")


def unpack(content: bytes, name: str) -> tuple[bytes, str]:
    """The content and name of what an archive holds. Anything else comes back as it is."""
    if content.startswith(GZIP):
        content, name = _gunzip(content), name.lower().removesuffix(".gz")
    elif content.startswith(_ZIP) and not is_workbook(content):
        content, name = _unzip(content)
    if is_workbook(content):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()))
    elif content.startswith((GZIP, *_ZIP)):
        raise DataError("This archive holds another archive.", "Unpack the outer one first.")
    return content, name


def is_workbook(content: bytes) -> bool:
    if not content.startswith(_ZIP) or not zipfile.is_zipfile(io.BytesIO(content)):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return "[Content_Types].xml" in archive.namelist()


def _check_size(size: int) -> None:
    if size > UNPACKED_BYTES:
        raise DataError(
            f"This unpacks to more than the limit of {UNPACKED_BYTES:,} bytes.",
            "If you trust it, unpack it yourself or save it as CSV, and read that file.",
        )


def _gunzip(content: bytes) -> bytes:
    """gzip does not state its size reliably, so a first pass counts without keeping anything."""
    with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
        size = 0
        while piece := stream.read(2**20):
            size += len(piece)
            _check_size(size)
        stream.seek(0)
        return stream.read(size)


def _unzip(content: bytes) -> tuple[bytes, str]:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = [member for member in archive.infolist() if _is_data(member)]
        names = [member.filename for member in members]
        if "mimetype" in names or any(name.endswith(".iwa") for name in names):
            raise DataError(
                "This is an OpenDocument or Numbers file, which agcm does not read.",
                "Save it as .xlsx or CSV.",
            )
        if not members:
            raise DataError("This zip archive holds no file.")
        if len(members) > 1:
            raise DataError(
                f"This zip archive holds several files: {listing(names)}.",
                "Unpack it, and read the one with the data.",
            )
        (member,) = members
        if member.flag_bits & 1:
            raise DataError("This zip archive needs a password.", "Unpack it first.")
        _check_size(member.file_size)
        with archive.open(member) as stream:  # no more than its stated size is unpacked
            return stream.read(member.file_size + 1), member.filename


def _is_data(member: zipfile.ZipInfo) -> bool:
    """Whether a member is neither a folder nor what macOS and Windows leave in one."""
    path = PurePosixPath(member.filename)
    is_system_file = path.name.startswith("._") or path.name in _SYSTEM_FILES
    return not (member.is_dir() or is_system_file or "__MACOSX" in path.parts)
