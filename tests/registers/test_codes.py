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


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("I21.x, I22.X, I25.2", "I21, I22, I252"),
        ("410.xx 412.x 296.2x 4280x", "410, 412, 2962, 4280"),
        ("I60.x\N{EN DASH}I69.x", "I60-I69"),
        ("I21*, I22%, I23.-, G30\N{DAGGER}", "I21, I22, I23, G30"),
        ("250.x1, F1x.2", "250x1, F1x2"),
        ("J01X, N06AX16, T36.0X1", "J01X, N06AX16, T360X1"),
        ("410-4, 430-38, 4100-9, 4100-414", "410-414, 430-438, 4100-4109, 4100-414"),
        ("296.2-3, 296.20-26, 410.1-4.9, 410.1-414", "2962-2963, 29620-29626, 4101-4149, 4101-414"),
        ("I21.0-.4, F10.1-19.9, I73.1-74, E950-9", "I210-I214, F101-F199, I731-I74, E950-E959"),
        ("N02AA01-05, A10A-B, N06AA-AX, N05A-06A", "N02AA01-N02AA05, A10A-A10B, N06AA-N06AX, N05A-N06A"),
        ("F10 to F19 and K70 or 303 through 305", "F10-F19, K70, 303-305"),
        ("F 90, N06 BA04, N06BA 09, FNG", "F90, N06BA04, N06BA09, FNG"),
        ("C00-C97 excl. C44, C46", "C00-C97 (excl. C44, C46)"),
        ("F10-F19 except F17, K70", "F10-F19 (excl. F17), K70"),
        ("C00-C97 (excluding C44), D00-D09 but not D04; C44.3", "C00-C97 (excl. C44), D00-D09 (excl. D04), C443"),
        (["N05A", "not N05AN"], "N05A (excl. N05AN)"),
    ],
)
def test_lists_as_papers_print_them(written, read):
    assert str(CodeList(written)) == str(CodeList(read)) == read


def test_wildcards_and_exclusions_match():
    assert CodeList("250.x1").matches(["250.01", "25091", "250.02", "250.1"]).tolist() == [True, True, False, False]
    found = CodeList("C00-C97 excl. C44; C44.3").matches(["C50", "C44.9", "C443", "C44.9 C61"])
    assert found.tolist() == [True, False, True, True]
    assert not CodeList("A00-R99").matches(["MISSING", "ALIVE"]).any()


@pytest.mark.parametrize(
    ("codes", "message"),
    [
        ("C180-89", "may end at C189 or at C89"),
        ("0093-7146", "National Drug Code"),
        ("50090-1234", "National Drug Code"),
        ("0093-7146-01", "National Drug Code"),
        ("1-139", "leading zeros"),
        ("296.2-35", "backwards"),
        ("250.x0-250.x3", "x inside"),
        ("N06Ax", "wildcard or the letter"),
        ("N06B A04", "one ATC code or two"),
        ("F32 depression", "the word 'depression'"),
        ("F10-F19 incl. F17", "the word 'incl.'"),
        ("ICD-10 F32", "the word 'ICD-10'"),
        ("I21 (410)", "brackets may hold only exclusions"),
        ("I21 except I25", "nothing before includes it"),
        ("excl. C44", "nothing before includes it"),
        ("C00-C97 except", "no code follows"),
        ("C00-C97 (excl. C44", "not closed"),
        ("F32/F33", "not a code"),
    ],
)
def test_what_could_be_misread_is_refused(codes, message):
    with pytest.raises(ValueError, match=message):
        CodeList(codes)


def test_exact_codes():
    concepts = pd.Series([433195, 4331953, None])
    assert CodeList([433195], exact=True).matches(concepts).tolist() == [True, False, False]
    with pytest.warns(DataWarning, match="look like OMOP concepts.*exact=True"):
        CodeList("433195").matches(["433195", "4331953"])
    packages = ["0093-7146-01", "00093714601", "00093-7146-56", "00937-146-01"]
    assert CodeList("0093-7146-01", exact=True).matches(packages).tolist() == [True, True, False, False]
    assert CodeList("0093-7146*", exact=True).matches(packages).tolist() == [True, True, True, False]
    both = CodeList([CodeList("F90", exact=True), "I21"])
    assert both.matches(["F90", "F900", "I219"]).tolist() == [True, False, True]
    with pytest.raises(ValueError, match="no ranges"):
        CodeList("F10-F19", exact=True)


def test_read_codes():
    codes = ["G30..", "G30x.", "G30X.", "g30..", "G300.00", "G30..00"]
    assert CodeList("G30x", case_sensitive=True).matches(codes).tolist() == [False, True, False, False, False, False]
    assert CodeList("G300.", case_sensitive=True).matches(codes).tolist() == [False, False, False, False, True, False]
    assert CodeList("G30..", case_sensitive=True, exact=True).matches(codes).sum() == 2
    with pytest.warns(DataWarning, match="look like Read codes"):
        CodeList("G30").matches(codes)


def test_icd9_never_falls_into_icd10_ranges_unnoticed():
    with pytest.warns(DataWarning) as raised:
        assert list(classify_codes(["E950", "E880.9", "E812", "E84.0"], adhd.CAUSES)) == [*["unmatched"] * 3, "natural"]
    assert "ICD-9's external causes" in str(raised[0].message)
    assert CodeList("E950-E959, E880").matches(["E953.0", "E880.9"]).all()
    with pytest.warns(DataWarning, match="mix ICD-9 and ICD-10, and 'V300' could be of either"):
        CodeList("V01-X59").matches(["V300", "4109"])


@pytest.mark.parametrize(
    "cell", ["F329 F900", "F32.9;F90.0", "F32,9 F90,0", "F329,F900", "F329|f900", "F32.9+ F90.0*", b"F900"]
)
def test_several_codes_in_a_cell(cell):
    assert CodeList("F90.0").matches([cell]).all()
    assert not CodeList("F33, 9, 0").matches([cell]).any()


def test_one_code_with_spaces_stays_one():
    assert CodeList("N06BA04, F900").matches(["N06B A04", "N06 BA 04", "F 90.0", "F90.0 Hyperkinetic disorder"]).all()
    assert not CodeList("A04, H").matches(["N06B A04", "F90.0 HYPERKINETIC"]).any()
    with pytest.warns(DataWarning, match="1 cells hold codes of several groups"):
        classify_codes(["X70 I21", "I21 I25"], adhd.CAUSES)


def test_items_that_match_nothing():
    assert CodeList("I21.x, I2Z, F10-F19").unmatched(["I219", "F32 F171"]) == ["I2Z"]
