from tests.mirror import plaza2_in_process


def test_a_fate_that_does_not_exist_is_refused_with_those_that_do():
    done = plaza2_in_process("sim", "--port", "0", "--spoil", "ok,lose_it")
    assert done.returncode == 2
    assert "'lose_it' is not a fate" in done.stderr
    assert "lose_reply" in done.stderr
