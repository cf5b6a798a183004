import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamer.estimation.errors import InputError
from streamer.setup.config_file import toml_value, write_config
from streamer.setup.dialogue import Dialogue


@given(st.text() | st.sampled_from(['a"\nlearn = false', "C:\\new", "\x7f\x1b\u2028"]) | st.floats(1e-9, 1e20))
def test_any_value_is_read_back_as_it_was(value):
    assert tomllib.loads(f"key = {toml_value(value)}") == {"key": value}


def test_name_that_is_not_utf_8_is_refused():
    with pytest.raises(InputError, match="not UTF-8"):
        toml_value("caf\udce9")


def test_password_file_is_replaced_only_if_agreed_and_is_then_private(tmp_path):
    config, file = tmp_path / "car.toml", tmp_path / "car.mqtt-password"
    file.write_text("earlier\n")
    file.chmod(0o644)
    with pytest.raises(InputError, match="--yes"):
        write_config(config, {}, {"mqtt": "new"}, Dialogue())
    assert (file.read_text(), config.exists()) == ("earlier\n", False)
    write_config(config, {}, {"mqtt": "new"}, Dialogue(yes=True))
    assert (file.read_text(), file.stat().st_mode & 0o777) == ("new\n", 0o600)
