"""Parsing of sensor tables in the formats that users and their programs write."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dd_ocp
from dd_ocp._formulation.sensor_table import parse_table

CELLS = [*',;\t\n\n" .-0159e#', "x", "y", "z", "value", "\ufeff", "\0", "1,000", "x,y,value\n"]


@given(st.lists(st.sampled_from(CELLS), max_size=30).map("".join))
def test_any_table_gives_finite_numbers_or_an_input_error(text):
    with suppress(dd_ocp.InputError):
        table = parse_table(text)
        assert np.isfinite(np.hstack([table.points, table.values])).all()


@given(
    rows=st.lists(st.tuples(*[st.integers(-9999, 9999).map(lambda n: n / 100)] * 3), min_size=1),
    style=st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    order=st.permutations(range(3)),
    title=st.sampled_from(["", "Readings, May\n\n"]),
    case=st.sampled_from([str.upper, str.lower]),
)
def test_table_round_trips_in_any_delimiter_and_column_order(rows, style, order, title, case):
    lines = [
        map(case, ("x", "y", "value")),
        *((str(v).replace(".", style[1]) for v in r) for r in rows),
    ]
    text = title + "\n\n".join(style[0].join(np.array(list(line))[order]) for line in lines)
    table = parse_table(text)
    assert [(*p, *v) for p, v in zip(table.points, table.values, strict=True)] == rows


@pytest.mark.parametrize(
    "text",
    [
        "# x y value\n0.25 0.5 1\n# 9 9 9\n0.75 0.5 2 # checked",
        "# x y value error\n0.25 0.5 1 0.1\n0.75 0.5 2 0.1",
        "# x,y,value\n2.5e-01 5.0e-01 1.0e+00\n7.5e-01 5.0e-01 2.0e+00",
        "# x y value\n0.25,0.5,1\n0.75,0.5,2",
        "% Model: plate\n% x     y     value (deg C)\n0.25  0.5\t1\n  0.75  0.5  2 \n% end",
        "x [m] y [m] value [K] error [K]\n0.25 0.5 1 9\n0.75 0.5 2 9",
        "x;y;value\nm;m;°C\n0,25;0,5;1\n0,75;0,5;2",
        "x\t\ty\tvalue\n0.25\t\t0.5\t1\nx\t\ty\tvalue\n0.75\t\t0.5\t2",
        "The value at x and y\ny x value\n0.5 0.25 1\n0.5 0.75 2",
        "x,y,value\n# x and y in m, value in K\n0.25,0.5,1\n0.75,0.5,2",
        "probe,x,y,value\nA,0.25,0.5,1\n#2,0.75,0.5,2\n# B,9,9,9",
        'x,y,value,note\n0.25,0.5,1,"two\nlines"\n0.75,0.5,2,3" pipe',
    ],
)
def test_common_export_formats_are_parsed(text):
    table = parse_table(text)
    assert (table.points, table.values) == ([[0.25, 0.5], [0.75, 0.5]], [[1], [2]])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_table_in_another_encoding_is_refused(tmp_directory, encoding):
    (tmp_directory / "a.csv").write_bytes("x,value (°C)\n0.5,1\n".encode(encoding))
    with pytest.raises(dd_ocp.InputError, match=r"a\.csv: is not UTF-8 text.*save it as UTF-8"):
        dd_ocp.Observations.from_csv(tmp_directory / "a.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_spreadsheet_export_is_parsed(tmp_directory, encoding):
    text = "Temperatures °C;;\r\n;;\r\nValue (°C);Y;X\r\n1,5;0,25;0,5\r\n;;\r\n"
    (tmp_directory / "a.csv").write_bytes(text.encode(encoding))
    sensors = dd_ocp.Observations.from_csv(tmp_directory / "a.csv")
    assert (sensors.points.tolist(), sensors.values.tolist()) == ([[0.5, 0.25]], [[1.5]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;y;value\n1;2;1,250", "row 2: 1,250 may be a decimal or thousands"),
        ("x;y;value\n0,5;0.5;1", "one decimal mark"),
        ("x,y,value\n0,5,0,5,1", "row 2 has more cells"),
        ("x,y,value\n1,1,1\n1,1,", "row 3: value is empty"),
        ("x,y,value\n#DIV/0!,1,1\n1,1,1", "row 2: x is '#DIV/0!'"),
        ("x,y,value\n# 1,1,1\n#N/A,1,1", "row 3: x is '#N/A'"),
        ("x,y,value\n1,1,nan", "not a plain number"),
        ("x,y,temperature\n1,1,1", "needs either a column value"),
        ('x,y,value,note\n1,1,1,"old\n2,2,2,new', "row 2 has a quote that is not closed"),
        ('x,y,value,note\n1,1,1,"old\n2,2,2,new"\n3,3,3,', "row 2 has a quote"),
        ("probe,x,y,value\nA,1,1,1\nB,2,2,2\nTotal,3,3,3", "row 4 is called 'Total'"),
        ("x,y,value\nNaN,NaN,NaN\n1,1,1", "row 2: x is 'NaN'"),
        ("x,y,value\n1,1,\nx,y,value\n1,1,1", "row 2: value is empty"),
        ("probe id x y value error\n7 1 2 3 0.1", "more names than the readings have cells"),
        ("# x y value\n1 2 3\n# y x value\n2 1 3", "row 3 names the columns in another order"),
        ("probe,x,value\n1,0.25,1\n#2,0.5,2\n3,0.75,3", "row 3 .* may be a comment or a reading"),
        ("probe,x,value\nA,0.25,1\n%B,0.5,2", "row 3 .* may be a comment or a reading"),
        ("x,value,std\n1,2,3", "column std may describe the noise"),
        ("x,y,value_x,value_y,sigma_x\n1,2,3,4,5", "as sigma_x, sigma_y"),
        ("x,value,sigma\n1,2,low", "row 2: sigma is 'low'.*rename it"),
    ],
)
def test_an_ambiguous_table_is_refused(text, message):
    with pytest.raises(dd_ocp.InputError, match=message):
        parse_table(text)
