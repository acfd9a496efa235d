from plaza2.operations import read_settings
from plaza2.operations.settings import PRESETS, write_template


def test_a_program_reads_what_the_template_sets(tmp_path):
    write_template(path := tmp_path / "plaza2.toml", "marketdata")
    assert read_settings(path) == {
        "stream": list(PRESETS["marketdata"]),
        "db": "sqlite:///plaza2.db",
        "log_file": "plaza2.log",
    }
