"""Replacing files so that, whenever the work is killed, a reader finds the old one or the new one."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from plaza2.errors import InputError, Plaza2Error


def put_in_place(
    drafts: Mapping[Path, Path], *, obsolete: Iterable[Path] = (), root: Path | None = None
) -> None:
    """Rename each draft to its target, in order, once all are on the disk and the `obsolete` files are gone.

    With `root`, the folders from there down are flushed too, so that the names outlive a power cut.
    """
    for draft in drafts:
        with open(draft, "r+b") as file:
            os.fsync(file.fileno())
    for path in obsolete:
        path.unlink(missing_ok=True)
    for draft, target in drafts.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        os.replace(draft, target)
    # Windows cannot open a folder, and needs no such step.
    if root is not None and os.name == "posix":
        for parent in {parent for target in drafts.values() for parent in target.relative_to(root).parents}:
            descriptor = os.open(root / parent, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


@contextmanager
def replacing(target: Path, draft: Path, *, root: Path | None = None) -> Iterator[Path]:
    """Gives `draft` to write, which becomes `target` if the block ends well."""
    try:
        yield draft
        put_in_place({draft: target}, root=root)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_named(path: str | os.PathLike[str]) -> Iterator[Path]:
    """`replacing` for a file that a person named. It keeps its permissions, and errors say what to do."""
    target = Path(path).resolve()
    if not target.parent.is_dir() or (target.exists() and not target.is_file()):
        raise InputError(f"Cannot write {os.fspath(path)}: name a file in a folder that exists.")
    try:
        with replacing(target, target.with_name(f".plaza2-{os.urandom(4).hex()}.tmp")) as draft:
            draft.touch(target.stat().st_mode & 0o777 | 0o600 if target.exists() else 0o666)
            yield draft
    except OSError as error:
        raise Plaza2Error(
            f"Cannot write {os.fspath(path)}: {error.strerror}. Close it in Excel, or name another file."
        ) from None
