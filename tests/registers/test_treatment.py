import numpy as np
import pytest

from skttemu import DataWarning
from skttemu.registers import Treatment
from tests.registers.timelines import DRUGS, date, dispensings

# A timeline rarely has both drugs.
pytestmark = pytest.mark.filterwarnings("ignore:No dispensing has the codes")


def spells(rows, **rules):
    found = Treatment(DRUGS, **rules).episodes(dispensings(*rows).iloc[::-1])
    first, last = ((found[name] - date(0)).dt.days for name in ("first_day", "last_day"))
    return list(zip(found["episode"], found["drug"], first, last, strict=True))


@pytest.mark.parametrize(
    ("second", "rules", "expected"),
    [
        ((31, "a", 30), {}, [(1, "a", 1, 60)]),
        ((32, "a", 30), {}, [(1, "a", 1, 30), (2, "a", 32, 61)]),
        ((21, "a", 30), {}, [(1, "a", 1, 50)]),
        ((11, "a", 5), {}, [(1, "a", 1, 30)]),
        ((21, "a", 30), {"stockpile": True}, [(1, "a", 1, 60)]),
        ((21, "a", 30), {"stockpile": 4}, [(1, "a", 1, 54)]),
        ((21, "b", 5), {"stockpile": True}, [(1, "a", 1, 20), (1, "b", 21, 25)]),
        ((1, "a", 20), {}, [(1, "a", 1, 30)]),
        ((1, "a", 20), {"same_day": "sum"}, [(1, "a", 1, 50)]),
        ((21, "N05A", 30), {}, [(1, "a", 1, 30)]),
        ((21, "a", 30), {"supply": 10}, [(1, "a", 1, 10), (2, "a", 21, 30)]),
        ((41, "a", 30), {"gap": 10, "gap_exposed": "if_refilled"}, [(1, "a", 1, 70)]),
        ((42, "a", 30), {"gap": 10, "gap_exposed": "if_refilled"}, [(1, "a", 1, 30), (2, "a", 42, 71)]),
        ((42, "a", 30), {"gap": 10, "gap_exposed": "always"}, [(1, "a", 1, 40), (2, "a", 42, 81)]),
        ((41, "a", 30), {"gap": 10, "gap_exposed": "never"}, [(1, "a", 1, 30), (1, "a", 41, 70)]),
        ((184, "a", 30), {"supply": None, "gap": 183, "gap_exposed": "if_refilled"}, [(1, "a", 1, 184)]),
        (
            (185, "a", 30),
            {"supply": None, "gap": 183, "gap_exposed": "if_refilled"},
            [(1, "a", 1, 1), (2, "a", 185, 185)],
        ),
    ],
)
def test_a_second_dispensing(second, rules, expected):
    assert spells([(1, "a", 30), second], **rules) == expected


def test_two_drugs_on_one_day():
    with pytest.warns(DataWarning, match="named first"):
        assert spells([(1, "b", 90), (1, "a", 30)]) == [(1, "a", 1, 30)]


@pytest.mark.parametrize(
    "rules", [{}, {"stockpile": True}, {"gap": 9, "gap_exposed": "always"}, {"gap": 9, "gap_exposed": "never"}]
)
def test_only_if_refilled_looks_ahead(rules):
    rng = np.random.default_rng(0)
    rows = [(int(day), "ab"[rng.random() < 0.2], rng.integers(1, 30)) for day in rng.choice(600, 30, replace=False)]

    def drug_by_day(rows, until):
        return {
            day: drug for _, drug, first, last in spells(rows, **rules) for day in range(first, min(last, until) + 1)
        }

    for until in range(100, 600, 23):
        assert drug_by_day([row for row in rows if row[0] <= until], until) == drug_by_day(rows, until)


@pytest.mark.parametrize(
    ("days", "rules", "message"),
    [(30, {"gap": 10}, "set gap_exposed"), (30, {"supply": None}, "set gap"), (-30, {}, "missing, zero or negative")],
)
def test_bad_rules(days, rules, message):
    with pytest.raises(ValueError, match=message):
        spells([(1, "a", days)], **rules)
