"""Read back whatever was saved."""

from shooting.files.archive import read_archive
from shooting.files.atomic import FilePath
from shooting.proofs import certificate
from shooting.results import storing
from shooting.results.run import Run


def load(path: FilePath) -> Run | certificate.Certificate:
    """Read a file written by `Run.save` or `Certificate.save`. No code in the file is ever run.

    A file that is missing, truncated, foreign, oversized or from a newer release raises a
    `ValueError` that says which. A loaded certificate is only a claim until `verify` accepts it.
    """
    archive = read_archive(path)
    try:
        if archive.kind == storing.KIND:
            return Run(**storing.run_fields(archive))
        if archive.kind == certificate.KIND:
            return certificate.from_archive(archive)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    raise ValueError(
        f"{path} holds a {archive.kind!r:.40}, so it is foreign or from a newer release; upgrade peakshoot"
    )
