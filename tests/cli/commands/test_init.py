def test_init_writes_a_file_that_works_also_after_notepad(run, exchange, tmp_path):
    assert run("init").exit_code == 0
    assert run("init").exit_code == 2
    path = tmp_path / "plaza2.toml"
    every_line = "\n".join(
        line.removeprefix("# ") if " = " in line else line for line in path.read_text().splitlines()
    )
    assert run("sync --until-online").exit_code == 0
    for encoding in ("utf-8-sig", "utf-16", "cp1251"):
        path.write_bytes(f"# Настройки\n{every_line}".replace("\n", "\r\n").encode(encoding))
        assert (
            "over the cap of 100"
            in run(
                "order add --isin-id 1 --client A01 --side buy --qty 101 --price 1 --dry-run",
                env={"PLAZA2_KEY": "k"},
            ).stderr
        )


def test_an_example_is_written_instead_and_overwrites_nothing(run, tmp_path):
    assert run("init --example plaza2-sync.service").exit_code == 0
    [path] = tmp_path.iterdir()
    assert "ExecStart=" in path.read_text()
    path.write_text("mine")
    assert (run("init --example plaza2-sync.service").exit_code, path.read_text()) == (2, "mine")
