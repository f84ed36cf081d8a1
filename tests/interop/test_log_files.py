"""A log as people save it gives the clean file's numbers, or a message that names the cause."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fastmhe as fm

NAMES = {"states": 1, "inputs": ["pump speed"], "outputs": ["température"]}
MODEL = fm.Model.continuous(lambda x, u, p: u - x, lambda x, u, p: x, dt=1.0, **NAMES)
DISCRETE = fm.Model.linear(0.5, 1.0, 1.0, **NAMES)
UNNAMED = fm.Model.linear(0.5, None, 1.0)

CLEAN = "time,pump speed,température\n0,1200.5,20.25\n1.5,3,\n2.5,-4,21.5\n"
HEADER, BODY = CLEAN.split("\n", 1)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, model=MODEL, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fm.read_log(path, model, **options)

    return read


def stamped(*stamps):
    return HEADER + "\n" + "".join(f"{stamp},1,2\n" for stamp in stamps)


FORMS = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "stray byte": CLEAN.encode() + b"# 20 \xb0C\n",
    "full-width digits": CLEAN.replace("2.5,-4", "２．５,－４"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "decimal commas": EUROPEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "aligned": 'time  "pump speed" température\n 0  1200.5 20.25\n1.5  3  NaN\n2.5 -4 21.5\n',
    "quoted": "\n".join('"' + row.replace(";", '","') + '"' for row in EUROPEAN.splitlines()),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "european thousands": EUROPEAN.replace("1200,5", "1.200,5"),
    "spaced thousands": EUROPEAN.replace("1200,5", "1\u202f200,5"),
    "spaces and case": " TIME , Pump_Speed ,TEMPÉRATURE \n" + BODY.replace(",", " , "),
    "decomposed accent": CLEAN.replace("é", "e\u0301"),
    "units in header": "Time (s),pump speed [rpm],température (°C)\n" + BODY,
    "units under header": f"{HEADER}\ns,1/min,°C\n{BODY}",
    "dashes for units": f"{HEADER}\n-,-,–\n{BODY}",
    "blanks and dashes for units": f"{HEADER}\n,-,\n{BODY}",
    "some units": f"{HEADER}\n[s],,[-]\n{BODY}",
    "repeated units": f"{HEADER}\ns,-,K\n" + BODY.replace("2.5,", f"{HEADER}\ns,-,K\n2.5,"),
    "repeated dashes": f"{HEADER}\n,-,-\n" + BODY.replace("2.5,", f"{HEADER}\n,-,-\n2.5,"),
    "title": "Rig 4; run 2, température\n\nstarted,2024-03-01,\n" + CLEAN,
    "title that is a name": "température\n" + CLEAN,
    "comments": f"# {HEADER}\n# calibrated\n{BODY}# end\n",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,\n"),
    "repeated header": CLEAN.replace("2.5,", f"{HEADER}\n2.5,"),
    "trailing commas": CLEAN.replace("\n", ",\n"),
    "short row": CLEAN.replace("3,\n", "3\n"),
    "named gap": CLEAN.replace("3,\n", "3,#N/A\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "other columns": "note,température,T,pump speed,t (s),\n".replace("t (s)", "seconds")
    + '"a,\nb",20.25,9,1200.5,0\n,,8,3,1.5\nc,21.5,7,-4,2.5\n',
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_numbers(read, form):
    Y, U, t = read(FORMS[form])
    assert_array_equal(Y, [[20.25], [np.nan], [21.5]])
    assert_array_equal(U, [[1200.5], [3], [-4]])
    assert_array_equal(t, [0, 1.5, 2.5])


@pytest.mark.parametrize(
    "stamps",
    [
        ("2024-02-29 23:59:59", "2024-03-01 00:00:01.0"),
        ("2024-03-31T01:59:59+01:00", "2024-03-31T03:00:01+02:00"),
        ("2024-03-01 10:00:00 UTC", "2024-03-01T10:00:02Z"),
        ("01.03.2024 23:59:59", "02.03.2024 00:00:01"),
        ("2/29/2024 11:59:58 PM", "3/1/2024"),
        ("01/02/2024 10:00:00.5", "01/02/2024 10:00:02.5"),
        ("01-Mar-2024 10:00:00", "01-Mar-2024 10:00:02"),
        ("23:59:59", "24:00:01"),
    ],
)
def test_date_times_become_seconds(read, stamps):
    assert_allclose(read(stamped(*stamps))[2], [0, 2])


def test_a_date_column_and_a_time_column_are_joined(read):
    text = "Date," + stamped("2024-02-29,23:59:59", "2024-03-01,00:00:01")
    assert_allclose(read(text)[2], [0, 2])


AMBIGUOUS_DATES = stamped("01/02/2024 23:59:59", "02/02/2024 00:00:01")
AMBIGUOUS_NUMBERS = "time;pump speed;température\n0;1.200;20\n1;3;21\n"
MILLISECONDS = stamped(0, 1000, 2000)
FAULTS = {
    "is empty": " \n",
    "no rows": HEADER,
    "no header": BODY,
    "workbook": b"PK\x03\x04....",
    "line 4 holds a zero byte": CLEAN.replace("21.5", "\0"),
    "it is not utf-16": CLEAN.encode("utf-16")[:-1],
    r"no column for \['pump speed'\], only \['time', 'flow', ": CLEAN.replace("pump speed", "flow"),
    "set the encoding option": CLEAN.encode("mac-roman"),
    "several columns for 'température'": CLEAN.replace("time", "température"),
    "line 4, column 'température', holds 'ERR'": CLEAN.replace("21.5", "ERR"),
    "holds '1e999', which is not a finite": CLEAN.replace("21.5", "1e999"),
    "line 3, column 'pump speed', holds ''": CLEAN.replace("3,", ","),
    "line 3, column 'time', holds ''": CLEAN.replace("1.5,", ","),
    "holds '#DIV/0!'": CLEAN.replace("1.5,", "#DIV/0!,"),
    "holds '####'": CLEAN.replace("1.5,", "####,"),
    "line 2 has 5 cells": EUROPEAN.replace(";", ","),
    "another decimal mark": EUROPEAN.replace("21,5", "21.5"),
    "line 4 is cut off": CLEAN[:-6],
    "line 3, column 'time', holds '0', which is earlier": stamped(1, 0),
    "repeats its values, as a temperature": stamped(20, 20, 21).replace("time", "T"),
    "as if rounded": stamped(*np.arange(20) // 4 * 4),
    "holds 'Total'": stamped("2024-03-01 10:00:00", "Total"),
    "could be its time column": "elapsed," + stamped("0,0", "1,1"),
    "'02/02/2024 00:00:01', in which day, month": AMBIGUOUS_DATES,
    "'1.200', which may have decimals or thousands": AMBIGUOUS_NUMBERS,
    "steps by 1000, but the model's dt is 1": MILLISECONDS,
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_or_an_ambiguity_is_named(read, message):
    with pytest.raises(ValueError, match=f"log.csv: .*{message}"):
        read(FAULTS[message])


def test_options_settle_each_ambiguity(read):
    assert read(AMBIGUOUS_DATES, date_format="%d/%m/%Y %H:%M:%S")[2][1] == 2
    assert read(AMBIGUOUS_NUMBERS, decimal=".")[1][0] == 1.2
    assert read(AMBIGUOUS_NUMBERS, decimal=",")[1][0] == 1200
    assert read(CLEAN.encode("mac-roman"), encoding="mac-roman")[0][0] == 20.25
    assert read(MILLISECONDS, time="time")[2][1] == 1000
    assert read(stamped(1, 0), time=False)[2] is None
    Y, U, t = read("Zeit,a,b\n0,1,2\n", outputs=["b"], inputs="a", time="zeit")
    assert (Y.item(), U.item(), t.item()) == (2, 1, 0)


@pytest.mark.parametrize(
    "option", [{"outputs": ["a", "b"]}, {"decimal": ";"}, {"encoding": "none"}, {"time": 3}]
)
def test_bad_options_are_named(read, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        read(CLEAN, **option)


def test_a_discrete_model_gets_no_times_but_a_warning_of_gaps(read):
    assert read(CLEAN, DISCRETE)[2] is None
    with pytest.warns(RuntimeWarning, match="jumps on line 5"):
        read(stamped(0, 1, 2, 4), DISCRETE)


def test_an_empty_sensor_warns(read):
    with pytest.warns(RuntimeWarning, match="'température' holds no values"):
        read(f"{HEADER}\n0,1,\n")


def test_a_model_without_names_takes_the_only_columns_that_fit(read):
    for text in ("level\n1,5\n2\n", "Run 7\ntime;level\n0;1,5\n1;2\n", "t level\n0 1.5\n1 2\n"):
        assert_array_equal(read(text, UNNAMED)[0], [[1.5], [2]])
    with pytest.raises(ValueError, match="outputs and inputs options"):
        read("a,b\n1,2\n", UNNAMED)
    with pytest.warns(RuntimeWarning, match="Line 3 of the log"):
        read("level\n1\n\n2\n", UNNAMED)


@pytest.mark.parametrize("label", ["T (°C)", "T [K]", "t (degC)", "Ts"])
def test_a_rising_temperature_is_not_the_clock(read, label):
    assert read(CLEAN.replace("time", label))[2] is None


def test_units_under_a_header_without_the_models_names(read):
    for text in ("time,level\ns,m\n0,1.5\n1,2\n", "level\n[m]\n1.5\n2\n", "t;a\n;-\n0;1,5\n1;2\n"):
        assert_array_equal(read(text, UNNAMED)[0], [[1.5], [2]])
    assert_array_equal(read("level\n-\n2\n", UNNAMED)[0], [[np.nan], [2]])


def test_an_empty_input_holds_its_last_value_on_request(read):
    text = f"{HEADER}\n0,5,1\n1,,\n2,NaN,3\n3,0,4\n4,,5\n"
    Y, U, _ = read(text, hold_inputs=True)
    assert_array_equal(np.c_[Y, U].T, [[1, np.nan, 3, 4, 5], [5, 5, 5, 0, 0]])
    with pytest.raises(ValueError, match="line 3.*hold inputs option"):
        read(text)
    with pytest.raises(ValueError, match="line 2.*no earlier value"):
        read(text.replace("0,5", "0,"), hold_inputs=True)
