"""One name means one thing."""

import ast
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "plaza2"


def shared_names(folder):
    """The files of each name that several top-level classes have. A name with an underscore is its file's."""
    files = defaultdict(list)
    for path in sorted(folder.rglob("*.py")):
        for node in ast.parse(path.read_bytes()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                files[node.name].append(path.relative_to(folder).as_posix())
    return {name: paths for name, paths in files.items() if len(paths) > 1}


def test_no_two_classes_share_a_name():
    assert (PACKAGE / "__init__.py").exists()
    assert shared_names(PACKAGE) == {}


def test_a_name_that_two_files_use_is_found(tmp_path):
    (tmp_path / "sim").mkdir()
    (tmp_path / "book.py").write_text("class Book: ...\nclass Level: ...\nclass _Part: ...\n")
    (tmp_path / "sim" / "matching.py").write_text("class Book: ...\nclass _Part: ...\n")
    assert shared_names(tmp_path) == {"Book": ["book.py", "sim/matching.py"]}
