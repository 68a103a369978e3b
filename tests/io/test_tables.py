import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spikekit import SpikekitError
from spikekit.io.tables import read_table
from spikekit.io.text import read_text

VALUES = [[0.5, 1], [1234.25, -2], [3, 10]]


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "a.csv"

    def table(text, encoding="utf-8", **options):
        path.write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
        return read_table(path, **options)

    return table


@given(
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Ratte Nº 7", "# exported 2024"]),
    quote=st.sampled_from(["", '"']),
    empty_rows=st.booleans(),
)
def test_any_way_of_saving_gives_the_clean_table(table, encoding, marks, end, title, quote, empty_rows):
    separator, decimal = marks
    rows = [["Time (s)", "unit"], *([str(v).replace(".", decimal) for v in row] for row in VALUES)]
    lines = [title, *(separator.join(f"{quote}{cell}{quote}" for cell in row) for row in rows)]
    found = table((f"{end}{separator}{end}" if empty_rows else end).join(lines) + end, encoding)
    assert found.numbers().tolist() == VALUES and found.find("seconds", "time_s") == 0


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1\n1234.25,-2\n3,10",
        "０．５,1\n1234.25,-2\n3,10",
        "sep=;\na;b\n0,5;1\n1.234,25;−2\n3;10;;\n",
        'a,b\n0.5,1\n"1,234.25",-2\n3,10',
        'a,b\n"0,5",1\n"1\xa0234,25",-2\n3,10',
        "# a b\n  5.0e-01   1\n1.23425E+03  -2\n3 +10\n\x1a",
        "a, b\n0.5, 1\na, b\n1234.25, -2\n3, 10",
    ],
)
def test_other_spellings(table, text):
    assert table(text).numbers().tolist() == VALUES


def test_one_column_with_decimal_commas_or_two_columns(table):
    assert table("time\n1,5\n2,25").numbers().tolist() == [[1.5], [2.25]]
    assert table("1,5\n2\n3,25").numbers(0).tolist() == [1.5, 2, 3.25]
    assert table("sample,unit\n1,5\n2,25").numbers().tolist() == [[1, 5], [2, 25]]
    assert table("1,5\n2,25", n_columns=1).numbers(0).tolist() == [1.5, 2.25]
    assert table("1,5\n2,25", n_columns=2).numbers(0).tolist() == [1, 2]


def test_text_columns_a_bare_header_and_missing_samples(table):
    assert table("time,unit\n0.5,cell a\n0.7,cell b").column("Unit") == ["cell a", "cell b"]
    assert table("time,end_s,unit\nms,s,-\n1,2,3").header == ("time (ms)", "end_s", "unit")
    assert table("time,unit\n").numbers().shape == (0, 2)
    assert np.isnan(table("NaN 1\n2 3\n4 5").numbers()[0, 0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,5\n2,25", "decimal comma or two columns"),
        ("a\tb\n1,234\t1\n5,678\t2", "Line 2 .* decimals or thousands"),
        ("a,b\n0.5,1\n0.6,oops\n0.7,3", "Line 3 .* 'oops'"),
        ("0.5,oops\n0.6,2\n0.7,3", "Line 1 .* 'oops'"),
        ("a,b\n0.5,1\n#N/A,2\n0.7,3", "Line 3 .* '#N/A'"),
        ("a,b\n0.5,1\n0.6,\n0.7,3", "Line 3 .* empty"),
        ("a,b\n0.5,1\n0.6,2,9\n0.7,3", "Line 3 .* 3 cells"),
        ("a,b\n0,5,1\n0,6,2\n0,7,3", "semicolons"),
        ("a;b\n0,5;1\n0.6;2", "Line 3 .* '0.6'"),
        ("time\nn/a\n0.6\n0.7", "Line 2 .* 'n/a'"),
        ("time\nabout 0.5\n0.6\n0.7", "Line 2 .* 'about 0.5'"),
        ("\n\n", "no rows"),
        (b"PK\x03\x04...", "workbook"),
        (b"\x01\x00\x00\x02" * 9, "binary"),
    ],
)
def test_what_is_doubtful_or_damaged_is_named(table, text, words):
    with pytest.raises(SpikekitError, match=words):
        table(text).numbers()


def test_text_has_a_size_limit_and_a_code_page_is_reported(tmp_path, caplog):
    (path := tmp_path / "a.toml").write_bytes("µ = 1\r\n".encode("cp1252"))
    assert read_text(path) == "µ = 1\n" and "Windows-1252" in caplog.text
    with pytest.raises(SpikekitError, match="above the limit"):
        read_text(path, max_bytes=3)
