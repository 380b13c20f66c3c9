import pandas as pd
import pytest

from skttemu import DataWarning
from skttemu.registers import ICD10_CHAPTERS, CodeList, adhd, classify_codes, select_diagnoses


@pytest.mark.parametrize(
    ("codes", "inside", "outside"),
    [
        ("F11-F16, F18-F19", "F11 f11.0 F169 F18 F19.9", "F10.9 F17 F20 F1"),
        ("F18\N{EN DASH}19", "F18 F199", "F17 F20"),
        ("I73.0", "I730 i73.0 I73.01", "I73 I731"),
        ("I73.1-3", "I731 I73.39", "I730 I734"),
        ("V00-X59", "V00 W19 X599", "U99 X60"),
        (["N05B", "n05c"], "N05BA04 N05CF01", "N05A N05"),
    ],
)
def test_matching(codes, inside, outside):
    assert CodeList(codes).matches(inside.split()).all()
    assert not CodeList(codes).matches([*outside.split(), None]).any()


def test_the_danish_prefix_is_taken_off_on_request_only():
    assert CodeList("F90, D50", danish_prefix=True).matches(["DF900", "DD500", "D500", "F90"]).all()
    with pytest.warns(DataWarning, match="danish_prefix=True"):
        assert not CodeList("F90").matches(["DF900"]).any()


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ("F19-F11", "backwards"),
        ("100-I99", "mixes two systems"),
        ("\u041500", "only looks Latin"),
        ("", "empty"),
        (314, "as text"),
    ],
)
def test_bad_lists(codes, message):
    with pytest.raises(ValueError, match=message):
        CodeList(codes)


def test_causes_of_death():
    codes = {
        "I21": "natural",
        "U07.1": "natural",
        "Y34": "suicide",
        "X59": "accidental injury",
        "X40": "accidental poisoning",
    }
    codes |= {"X85": "other unnatural", "U99": "unmatched", None: "unmatched"}
    with pytest.warns(DataWarning, match=r"2 of 8 codes are in no group.*'U99'"):
        assert list(classify_codes(list(codes), adhd.CAUSES)) == list(codes.values())


def test_no_code_is_in_two_chapters():
    codes = [f"{chr(letter)}{number:02}" for letter in range(65, 91) for number in range(100)]
    assert sum(CodeList(chapter).matches(codes) * 1 for chapter in ICD10_CHAPTERS.values()).max() == 1


def test_contacts_are_told_apart_by_person():
    rows = pd.DataFrame({"id": [1, 1, 2], "contact": 1, "type": ["A", "B", "A"], "code": ["Z03", "F20", "F20"]})
    assert select_diagnoses(rows).index.tolist() == [2]
