import pickle

import pytest

from schatten.errors import Message, Places, require_memory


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
