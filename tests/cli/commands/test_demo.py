from tests.mirror import (
    column,
    plaza2,
)


def test_the_demo_works_in_any_folder_and_leaves_it_as_it_was(tmp_path):
    (here := tmp_path / "here").mkdir()
    done = plaza2("demo", cwd=here, env={"TMPDIR": str(tmp_path)})
    assert done.returncode == 0, done.stderr
    assert all(
        text in done.stdout
        for text in ("all equal", "filled. Cancelled", "Latest trades", "Positions", "lifenum=")
    )
    assert "report positions" in done.stdout
    assert "agree with the clearing" in done.stdout
    _, path, _, sql, _ = done.stdout.splitlines()[-1].split('"')
    assert column(f"sqlite:///{path}", sql)
    assert not list(here.iterdir())
