import click
import pytest

from plaza2.cli.config import commands_of
from plaza2.cli.main import main
from plaza2.cli.options import Setting
from plaza2.operations.settings import SETTINGS
from tests.mirror import (
    plaza2_in_process,
)


def test_a_flag_beats_a_variable_and_a_variable_beats_the_file(sim, tmp_path):
    text = (
        f'lib = "sim"\nconnect = "{sim.url}"\nstream = ["pos"]\nuntil_online = true\ndb = "sqlite:///file.db"'
    )
    (tmp_path / "plaza2.toml").write_text(text, "utf-8")
    variable = {"PLAZA2_DB": "sqlite:///variable.db"}
    for name, flags, env in (
        ("flag", ["--db", "sqlite:///flag.db"], variable),
        ("variable", [], variable),
        ("file", [], {}),
    ):
        assert not (tmp_path / f"{name}.db").exists()
        assert plaza2_in_process("sync", *flags, cwd=tmp_path, env=env).returncode == 0
        assert (tmp_path / f"{name}.db").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('strem = "trade"', "Did you mean stream"),
        ('stream = ["trad"]', "Did you mean FORTS_TRADE_REPL"),
        ('stream = ["FORTS_TRDE_REPL"]', "Did you mean FORTS_TRADE_REPL"),
        ('key = "hunter2"', "Secrets stay out"),
        ("allowed_client = [7]", "text in quotes"),
        ('lib = "C:\\moex\\cgate64.dll"', "single quotes"),
        ("format = 2", "format 2"),
    ],
)
def test_a_bad_configuration_is_refused_with_the_nearest_right_word(run, tmp_path, text, cause):
    (tmp_path / "plaza2.toml").write_text(text, "utf-8")
    result = run("sync")
    assert result.exit_code == 2
    assert cause in result.stderr
    assert "hunter2" not in result.stderr


def test_the_file_takes_exactly_the_options_that_are_settings():
    def type_of(option):
        if option.multiple or option.is_flag:
            return list if option.multiple else bool
        if isinstance(option.type, click.types.IntParamType):
            return int
        return float if isinstance(option.type, click.types.FloatParamType) else str

    options = [item for command in commands_of(main) for item in command.params if isinstance(item, Setting)]
    assert {(option.key, type_of(option)) for option in options} == set(SETTINGS.items())
