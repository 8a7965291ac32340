import pickle

import pytest

from schatten.errors import Message, Places, import_extra, require_memory


def test_a_message_can_be_worded_anew_even_after_a_journey():
    where = Places("column", [0, 2], 5)
    error = ValueError(Message("{X} is odd in {where}, at {value}.", where=where, value="{0}"))
    assert str(error) == "X is odd in columns 0, 2 and 3 more, at {0}."
    (message,) = pickle.loads(pickle.dumps(error)).args
    worded = message.worded({"X": "The table"}, {"column": "abc"})
    assert worded == "The table is odd in columns 'a', 'c' and 3 more, at {0}."


def test_a_cure_within_a_message_is_worded_too():
    with pytest.raises(MemoryError, match='Use solver="adaptive"') as caught:
        require_memory(1e18, "This", Message("Use {adaptive}."))
    assert caught.value.args[0].worded({"adaptive": "--a"}, {}).endswith("is free. Use --a.")


def test_the_advice_on_a_missing_extra_spares_a_users_own_opencv(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: name == "cv2" or None)
    for ours, extra in ([], "vision-own-opencv"), (["headless"], "vision"):
        monkeypatch.setattr("importlib.metadata.distributions", lambda name, ours=ours: ours)
        with pytest.raises(ModuleNotFoundError, match=rf'pip install "\.\[{extra}\]"'):
            import_extra("not_installed", "vision", "This")
