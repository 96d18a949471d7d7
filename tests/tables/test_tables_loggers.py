"""Loggers: one column for each sensor, and dates for times."""

from datetime import datetime, timedelta

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from table_support import check, nan, read, read_with_warnings, same

import dolfinx_regls as regls
from dolfinx_regls import InputError, ReglsWarning

pytestmark = pytest.mark.quick

driver = pytest.mark.driver

HALVES = (
    "Date,Time,Half,T\n2025-03-13,08:00:00,{},5\n2025-03-13,09:00:00,PM,6\n"
    "2025-03-14,08:00:00,AM,7\n2025-03-14,09:00:00,{},8\n"
)
LVM_HEAD = (
    "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
    "X_Columns\t{}\nDate\t2025/03/01\nTime\t09:00:00\n***End_of_Header***\t\n\t\n"
)
SEGMENT = (
    "Channels\t2\t\t\nDate\t2025/03/01\t2025/03/01\t\nTime\t{0}\t{0}\t\nY_Unit_Label\tK\tK\t\n"
    "X0\t{1}\t{1}\t\nDelta_X\t60.0\t60.0\t\n***End_of_Header***\t\t\t\nX_Value\ta\tb\tComment\n"
)
FIRST = SEGMENT.format("10:00:00.1250000000000001", "0.0E+0")
LVM_ONE = LVM_HEAD.format("One") + FIRST + "0\t1.5\t2\tstart\n60\t3\tNaN\n120\t5\t6\n"
LVM_NO = LVM_HEAD.format("No") + FIRST + "\t1.5\t2\n\t3\tNaN\n"
LVM_MULTI = LVM_HEAD.format("Multi") + "X_Value\ta\tX_Value\tb\tComment\n0\t1.5\t0\t2\n"
TOA5_HEAD = (
    '"TOA5","Plot","CR300","7","OS","CPU:a.CR3","9","Minute"\n'
    '"TIMESTAMP","RECORD","a","b"\n"TS","RN","Deg C","Deg C"\n"","","Avg","Smp"\n'
)
HOBO = (
    '\ufeff"Plot Title: Well 3"\n"#","Date Time, GMT-05:00","Temp, °C (LGR S/N: 1, SEN S/N: 1, '
    'LBL: a)","Temp, °C (LGR S/N: 1, SEN S/N: 2, LBL: b)","Coupler Attached (LGR S/N: 1)",'
    '"End Of File (LGR S/N: 1)"\n1,03/13/25 11:59:00 PM,1.5,2,,\n2,03/13/25 11:59:20 PM,,,Logged,\n'
    "3,03/14/25 12:00:00 AM,3,\n4,03/14/25 12:01:00 AM,5,6,,Logged\n"
)


def rows(*times, between=","):
    cells = (("1.5", "2"), ("3", "nan"), ("5", "6"))
    return "".join(between.join((t, *pair)) + "\n" for t, pair in zip(times, cells, strict=True))


NUMBERS = ("0", "60", "120")
ISO = ("2025-03-01 23:59:00", "2025-03-02 00:00:00", "2025-03-02 00:01:00")
# Each has the sensors a and b, and three rows a minute apart.
LOGGERS = {
    "plain": "time,a,b\n" + rows(*NUMBERS),
    "commented header": "# Well 3\n# time (s), a (m), b (m)\n" + rows(*NUMBERS, between=" "),
    "settings above": "Logger;X1\nDate;01.03.2025\nTime;23:59\nChannels;2\n\nNr.;Zeit;a;b;Notiz\n"
    ";s;°C;°C;\n1;0;1,5;2;an\n2;60;3;;\n3;120;5;6;\n",
    "padded settings": "Logger,X1,\nStart,2025-03-01,\nTime,Rate\n23:59,60\n,,\nTime,a,b\n"
    + rows(*ISO),
    "tabs and a hash": "#\tDate Time\ta\tb\tNote\n"
    + "".join(f"7\t{row}\t\n" for row in rows(*ISO, between="\t").splitlines()),
    "Diver": "Date/time,a[cm],b[cm]\n" + rows(*ISO) + "END OF DATA FILE OF DATALOGGER\n",
    "pandas": ",a,b\n" + rows(*ISO),
    "pandas, units": ",a,b\n,K,K\n" + rows(*ISO),
    "date and time": "Date,Time,a,b\n" + rows(*(s.replace(" ", ",") for s in ISO)),
    "time and date": "Uhrzeit\tDatum\ta\tb\n"
    + rows("23:59\t01.03.2025", "0:00\t02.03.2025", "0:01\t02.03.2025", between="\t"),
    "spaces in stamps": "timestamp a b\n" + rows(*ISO, between=" "),
    "spaces, 12 hours": "Date Time a b\n"
    + rows("3/1/2025 11:59 AM", "3/1/2025 12:00 PM", "3/1/2025 12:01 PM", between=" "),
    "TOA5": TOA5_HEAD
    + '"2025-03-01 23:59:00",0,1.5,2\n"2025-03-01 24:00:00",1,3,"NAN"\n'
    + TOA5_HEAD.replace('"9"', '"10"')
    + '"2025-03-02 00:01:00",0,5,6\n',
    "HOBO": HOBO,
    "HOBO from a spreadsheet": "sep=,\n" + HOBO.replace('"#"', "#").replace("\n1,", "\n1.0,"),
    "HOBOconnect": "#,Date-Time (CET),Ch: 1 - a (°C),Ch: 2 - b (°C),Button Down\n"
    "1,03/13/2025 10:00:00,1.5,2,\n2,03/13/2025 10:01:00,3,,\n3,03/13/2025 10:02:00,5,6,\n"
    "4,03/13/2025 10:02:07,,,Logged\n",
    "LabVIEW": LVM_ONE,
    "LabVIEW, commas": LVM_ONE.replace("\t", ",").replace(",Tab", ",Comma"),
    "LabVIEW, decimal commas": LVM_ONE.replace(".", ",").replace("1,5", "1,500"),
    "LabVIEW, no X": LVM_NO + "\t5\t6\n",
    "LabVIEW, X for each": LVM_MULTI + "60\t3\t\t\n120\t5\t120\t6\n",
    "LabVIEW, X goes on": LVM_NO + "\n" + SEGMENT.format("10:02:00.125", "1.2E+2") + "\t5\t6\n",
    "LabVIEW, X restarts": LVM_ONE.removesuffix("120\t5\t6\n")
    + "***Start_Special***\n1\t2\t3\n***End_Special***\n"
    + SEGMENT.format("10:02:00.125", "0")
    + "0.0\t5\t6\n",
}
VALUES = [[1.5, 2], [3, nan], [5, 6]]


@driver
@pytest.mark.parametrize("name", LOGGERS)
def test_loggers(folder, name):
    check(read(folder, LOGGERS[name]), None, VALUES, [0, 60, 120])
    data = read(folder, LOGGERS[name], columns={"value": ["b", "a"]}, points=[[0, 1], [2, 3]])
    check(data, [[0, 1], [2, 3]], [row[::-1] for row in VALUES], [0, 60, 120])


@driver
@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("commented header", {"t": 0, "value": [1, 2]}),
        ("date and time", {"t": ["Date", "Time"], "value": ["a", "b"]}),
        ("date and time", {"t": "Time", "value": ["a", "b"]}),
        ("date and time", {"t": 0, "value": [2, 3]}),
        ("spaces in stamps", {"t": 0, "value": [1, 2]}),
        ("spaces, 12 hours", {"t": [0, 1], "value": [2, 3]}),
        ("HOBO", {"t": 1, "value": [2, 3]}),
        ("HOBO", {"t": "Date Time"}),
        ("TOA5", {"t": 0, "value": [2, 3]}),
        ("settings above", {"t": "Zeit", "value": [2, 3]}),
    ],
)
def test_columns_of_loggers(folder, name, columns):
    check(read(folder, LOGGERS[name], columns=columns), None, VALUES, [0, 60, 120])


@driver
def test_a_logger_without_known_names(folder):
    check(read(folder, "Zeitpunkt,0.05,0.2\n" + rows(*ISO)), None, VALUES, [0, 60, 120])
    check(read(folder, rows(*ISO), columns={"t": 0}), None, VALUES, [0, 60, 120])
    with pytest.warns(ReglsWarning, match="line 2 on have no header"):
        check(read(folder, "Well 3\n" + rows(*ISO)), None, VALUES, [0, 60, 120])


@driver
@pytest.mark.parametrize("columns", [None, {"t": 0, "value": 1}])
def test_a_first_row_without_a_number_is_the_first_row(folder, columns):
    table = "timestamp,a\n2025-03-01 10:00,ERR\n2025-03-01 10:01,2\n"
    check(read(folder, table, columns=columns, missing="ERR"), None, [nan, 2], [0, 60])
    with pytest.raises(InputError, match="Line 2: 'ERR'"):
        read(folder, table, columns=columns)


@driver
def test_shapes(folder):
    table = "t,a,b,c,d,s\n5,1,2,3,4,0.5\n"
    check(read(folder, table, columns={"value": "a"}), None, [1], [5])
    check(read(folder, table, columns={"value": "a"}, points=[7, 8]), [[7, 8]], [[1]], [5])
    data = read(folder, table, columns={"value": ["a", "b"], "sigma": "s"}, points=[7, 8])
    check(data, [[7], [8]], [[1, 2]], [5], [[0.5, 0.5]])
    data = read(folder, table, columns={"value": list("abcd")}, points=[7, 8])
    check(data, [[7], [8]], [[[1, 2], [3, 4]]], [5])


@driver
def test_a_test_of_one_sensor_spares_the_others(folder):
    data = read(folder, LOGGERS["plain"], valid={"a": lambda a: a < 4}, missing=2)
    same(data.values, [[1.5, nan], [3, nan], [nan, 6]])
    data = read(
        folder, "t,a,battery\n0,1,12\n1,2,9\n", valid={"battery": lambda v: v > 11}, points=[0]
    )
    check(data, [[0]], [[1]], [0])


@pytest.mark.three_ranks
def test_a_logger_goes_straight_into_a_fit(folder):
    """y = k t everywhere, with k = 0.25."""
    table = "time,a,b\n2025-03-01T10:00:00Z,0,0\n2025-03-01T10:00:02Z,0.5,\n"
    data = read(folder, table, points=[0.3, 0.8])
    rod = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    V = fem.functionspace(rod, ("Lagrange", 1))
    y, y_prev, k = fem.Function(V), fem.Function(V), fem.Constant(rod, 1.0)
    F = (y - y_prev - k) * ufl.TestFunction(V) * ufl.dx
    state = regls.TransientState(F, y, y_prev, times=[0, 1, 2], initial=0.0)
    sensors = regls.PointResidual(y, data.points, data.values, sigma=data.sigma, times=data.times)
    regls.solve(regls.Problem(state, k, sensors), verbose=False)
    assert float(k) == pytest.approx(0.25)


def times_of(folder, *stamps, **options):
    return read(folder, "time;a\n" + "".join(f"{stamp};1\n" for stamp in stamps), **options).times


@driver
@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("2025-03-01T10:00:00.1", "2025-03-01T10:00:00,4", 0.3),
        ("2025-03-30T01:30+01:00", "2025-03-30T03:30+02:00", 3600),
        ("2025-03-01 10:00:00 -0330", "2025-03-01T13:30:01Z", 1),
        ("2025/03/01", "2025/03/02 06:00", 108000),
        ("28/02/2024 12:00", "01/03/2024 12:00", 172800),
        ("02/28/2025", "03/01/2025", 86400),
        ("01/02/2025 10:00", "01/02/2025 11:00", 3600),
        ("01.02.25 10:00", "02.02.25 10:00", 86400),
        ("13/03/25 10:00", "14/03/25 10:00", 86400),
        ("31-Dec-2024 23:00", "01-Jan-2025 00:00", 3600),
        ("Mar 1, 2025 12:30 am", "Mar 1, 2025 12:30\u202fPM", 43200),
        ("Sat, 1 Mar 2025 10:00:00 GMT", "Sun, 2 Mar 2025 10:00:00 GMT", 86400),
        ("31. Mai 2025 10:00 CEST", "1. Juni 2025 10:00 CEST", 86400),
        ("2025年3月1日 10:00", "2025年3月2日 10:00", 86400),
        ("20250301235959", "20250302000000", 1),
        ("20250301T2359", "20250302T0000", 60),
        ("10:00:00:250", "10:00:01:000", 0.75),
        ("0:00:00", "100:00:00", 360000),
        ("00:59.5", "01:00.0", 0.5),
    ],
)
def test_stamps(folder, first, second, seconds):
    same(times_of(folder, first, second), [0, seconds])


@driver
def test_an_ambiguous_day_and_month(folder):
    stamps = "01/02/2025 00:00", "02/02/2025 00:00"
    with pytest.raises(InputError, match=r"Line 3: the date '02/02/2025 00:00' is amb.*dayfirst="):
        times_of(folder, *stamps)
    with pytest.raises(InputError, match="is ambiguous"):
        times_of(folder, "25/03/01", "25/03/02")
    same(times_of(folder, "25/03/01", "25/03/02", dayfirst=False), [0, 86400])
    same(times_of(folder, *stamps, dayfirst=True), [0, 86400])
    same(times_of(folder, *stamps, dayfirst=False), [0, 31 * 86400])


@driver
@settings(max_examples=60)
@given(
    start=st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)),
    steps=st.lists(st.integers(1, 10**6), min_size=1, max_size=4),
    form=st.sampled_from(
        ["%Y-%m-%dT%H:%M:%S.%f", "%d/%m/%Y %H:%M:%S", "%m/%d/%y %I:%M:%S %p", "%d.%m.%y %H:%M:%S"]
    ),
)
def test_stamps_give_the_true_seconds_or_a_message(folder, start, steps, form):
    seconds = [sum(steps[:k]) for k in range(len(steps) + 1)]
    stamps = [(start + timedelta(seconds=s)).strftime(form) for s in seconds]
    same(times_of(folder, *stamps, dayfirst=form.startswith("%d")), seconds)
    try:
        same(times_of(folder, *stamps), seconds)
    except InputError as error:
        assert "dayfirst=" in str(error) and not form.startswith("%Y")


@driver
def test_a_clock_that_goes_back(folder):
    with pytest.warns(ReglsWarning, match="Line 3.*taken for midnight"):
        same(times_of(folder, "23:59", "00:01"), [0, 120])
    with pytest.warns(ReglsWarning, match="Line 4: the time goes back"):
        times_of(folder, "2025-10-26 02:00", "2025-10-26 02:40", "2025-10-26 02:20")
    with pytest.warns(ReglsWarning, match="different sensors"):
        read(folder, "time,sensor,value\n0,A,1\n0,B,2\n1,A,3\n1,B,4\n")


@driver
def test_a_table_with_positions_has_dates_too(folder):
    table = "{},x,value\n2025-03-01 10:00,0,1\n2025-03-01 10:01,{},2\n"
    same(read(folder, table.format("time", 1)).times, [0, 60])
    same(read(folder, table.format("timestamp", 0)).times, [0, 60])
    assert read(folder, table.format("date", 1)).times is None
    data, told = read_with_warnings(folder, "date,x,value\n1/2/2025,0,1\n1/3/2025,0,2\n")
    assert data.times is None and "times are not read" in told and "dayfirst=" in told


@driver
def test_the_day_numbers_of_a_spreadsheet_warn(folder):
    with pytest.warns(ReglsWarning, match="dates, in days"):
        same(times_of(folder, "45717.5", "45718.5"), [45717.5, 45718.5])


@driver
def test_sensors_of_different_units_warn(folder):
    with pytest.warns(ReglsWarning, match=r"'T \[K\]', 'Battery \[V\]' are all read as sensors"):
        same(read(folder, "time,T [K],Battery [V]\n0,1,2\n").values, [[1, 2]])


@driver
@pytest.mark.parametrize("name", ["TOA5", "LabVIEW"])
def test_channels_called_x_and_y_are_no_position(folder, name):
    table = LOGGERS[name].replace('"a","b"', '"x","y"').replace("\ta\tb\t", "\tx\ty\t")
    check(read(folder, table), None, VALUES, [0, 60, 120])
    check(read(folder, table, columns={"value": "y"}), None, [2, nan, 6], [0, 60, 120])


@driver
def test_labview_channels_with_times_of_their_own(folder):
    table = LVM_MULTI + "60\t3\t30\t4\n"
    with pytest.raises(InputError, match="Line 12: column 'b' has times of its own"):
        read(folder, table)
    check(read(folder, table, columns={"value": "b"}), None, [2, 4], [0, 30])


@driver
@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t,a,b\n0,1,2\n", {"points": [[0, 0]]}, "1 positions.*2 columns: 'a', 'b'"),
        ("t,a\n0,1\n", {"points": [[nan]]}, "points holds NaN"),
        ("t,a\n0,1\n", {"points": [[0] * 4]}, "points must have the shape"),
        ("t,a\n0,1\n", {"dayfirst": "yes"}, "dayfirst must be"),
        ("x,t,value\n0,1,2\n", {"points": [0]}, "points= is for a file without coordinates"),
        ("t,a\n0,1\n", {"points": [0], "columns": {"x": 0}}, "not both"),
        ("t,y,value\n0,1,2\n", {}, "no column 'x'"),
        ("t,x_pos,a\n0,1,2\n", {}, "'x_pos' may or may not be x"),
        ("Year,DOY,Time,a\n2025,1,1030,2\n", {}, "'Year' may be part of the time"),
        ("t,a,b\n0,ERR,1\n1,ERR,2\n", {}, "Line 2: 'ERR'.*missing="),
        ("time,a\n2025-03-01 00:00,AM\n# c\n2025-03-02 00:00,1\n", {}, "Line 2: 'AM'.*missing="),
        (HALVES.format("AM", "Error"), {}, "line 5.*Error"),
        (HALVES.format("AM", "-9999"), {"missing": ["AM", "PM"]}, "Line 5.*-9999"),
        (HALVES.format("Error", "PM"), {}, "Line 2.*Error"),
        ("t,a\n0,1\n,2\n", {}, "Line 3: column 't' has no number"),
        ("time,a\n2025-03-01,1\nAverage,1\n", {}, "Line 3.*sum up"),
        ("time,a\n2025-03-01,1\n2025-02-30,1\n", {}, "Line 3: '2025-02-30'.*cannot be read"),
        ("time,a\n2025-03-01,1\n45717.5,1\n", {}, "Line 3: '45717.5'.*cannot be read"),
        ("time,a\n13/01/2025,1\n01/14/2025,1\n", {}, "Line 3.*another order"),
        ("time,a\n13/01/2025,1\n", {"dayfirst": False}, "Line 2.*no date with dayfirst=False"),
        ("time,a\n2025-03-01 10:00Z,1\n2025-03-01 11:00,1\n", {}, "time zones"),
        ("time,a\n2025-10-26 02:30 CEST,1\n2025-10-26 02:30 CET,1\n", {}, "time zones"),
        ("t,x,value\n23:00,0,1\n01:00,0,1\n", {}, "Line 3.*no date tells the day"),
        (LVM_ONE + "X_Value\ta\tc\tComment\n180\t1\t2\n", {}, "other channels"),
        (LVM_NO.replace("60.0\t60.0", "60.0\t30.0"), {}, "no common Delta_X"),
        (LVM_ONE + "180\t7", {}, "Line 21 has 2 cells"),
        (LVM_ONE + "Mean\t3\t4\n", {}, "Line 21"),
        (TOA5_HEAD, {}, "no rows"),
    ],
)
def test_refusals(folder, content, options, message):
    with pytest.raises(InputError, match=message):
        read(folder, content, **options)
