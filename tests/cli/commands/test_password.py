def test_the_password_changes_and_is_written_nowhere(run, exchange, lib, tmp_path):
    secrets = {"PLAZA2_OLD_PASSWORD": "demo", "PLAZA2_NEW_PASSWORD": "hunter2"}
    results = [run("password --journal j --log-level debug --lib", lib, env=secrets) for _ in range(2)]
    assert [result.exit_code for result in results] == [0, 3]
    shown = run("password --dry-run", env=secrets).output
    assert "hunter2" not in results[0].output + results[1].output + shown + (tmp_path / "j").read_text()
