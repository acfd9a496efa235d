import json


def accepted(result):
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def test_the_router_logs_out_and_in(run, exchange, lib):
    def login(password):
        return run("router login desk7 --json --lib", lib, env={"PLAZA2_PASSWORD": password})

    assert "already" in login("demo").stderr
    assert run("router logout --lib", lib).exit_code == 0
    assert [login(password).exit_code for password in ("wrong", "a;USERNAME=b")] == [3, 2]
    assert accepted(login("demo")) == {"login": "desk7"}
