from itertools import islice

import pytest

from manual.examples import agrees, run


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("7  alcohol  13.66907", "7 alcohol 13.7\n", True),
        ("0.15", "0.16", True),
        ("Rank ... 2 rows.", "Rank 5, noise 2.03. 2 rows.", True),
        ("Rank ... 2 rows.", "Rank 5, noise 2.03. 3 rows.", False),
        ("13.67", "15.00", False),
        ("-0.44", "0.44", False),
        ("row 410", "row 411", False),
        ("20 bmi", "20 bmi\n42 glucose", False),
        ("20 bmi\n42 glucose", "20 bmi", False),
    ],
)
def test_only_last_digits_may_differ(shown, printed, expected):
    assert agrees(shown, printed) == expected


def test_a_page_runs_in_order_and_stops_at_a_command_that_fails(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 2\n```\n\nThen:\n\n```python\nprint(x)\n```\n\n```text\n3\n```\n\n"
        "```console\n$ head -n 1 page.md\nfirst\n$ schatten decompose absent.csv -o out\n```\n"
    )
    steps = run(page, {})
    first_three = [(example.shown, printed) for example, printed in islice(steps, 3)]
    assert first_three == [(None, ""), ("3\n", "2\n"), ("first\n", "```python\n")]
    with pytest.raises(RuntimeError, match="status"):
        next(steps)
