"""Read back whatever was saved."""

from typing import TYPE_CHECKING

from shooting.files import runs
from shooting.files.archive import read_archive
from shooting.files.atomic import FilePath
from shooting.run import Run

if TYPE_CHECKING:
    from shooting.proofs.certificate import Certificate


def load(path: FilePath) -> "Run | Certificate":
    """Read a file written by `Run.save` or `Certificate.save`. No code in the file is ever run.

    A file that is missing, truncated, foreign, oversized or from a newer release raises a
    `ValueError` that says which. A loaded certificate is only a claim until `verify` accepts it.
    """
    archive = read_archive(path)
    try:
        if archive.kind == runs.KIND:
            return runs.from_archive(archive)
        if archive.kind == "certificate":
            from shooting.proofs import certificate

            return certificate.from_archive(archive)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    raise ValueError(
        f"{path} holds a {archive.kind!r:.40}, so it is foreign or from a newer release; upgrade peakshoot"
    )
