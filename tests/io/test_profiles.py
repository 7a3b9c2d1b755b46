import gzip

import numpy as np
import pytest

from jaxmh import io

CLEAN = "z,D,F\n-1.0,0.50,1.25\n0.0,0.75,0.00\n1.0,1.50,2.50\n2.0,1.25,0.50\n3.0,1.00,0.25\n"
HEAD, BODY = CLEAN.split("\n", 1)


def read(tmp_path, content, **options):
    path = tmp_path / "profile.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return io.read_profile(path, **options)


SAME = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": f"z (\u00c5),D (\u00c5\u00b2/ps),F (kT)\n{BODY}".encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": "".join(
        f'"{r.replace(".", ",")}"\n' for r in CLEAN.replace(",", '"|"').split()
    ).replace("|", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "blanks": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "case": CLEAN.swapcase(),
    "blank rows": CLEAN.replace("\n", "\n\n,,\n"),
    "comments": CLEAN.replace("\n", "\n# a, b, c\n"),
    "header in a comment": "# made by us\n# " + CLEAN.replace(",", " "),
    "title": f"Oxygen, run 3,\n\n{CLEAN}",
    "units row": f"{HEAD}\nnm,nm^2/ns,kT\n{BODY}",
    "pasted from a chat": f"```csv\n{CLEAN}```\n",
    "minus sign": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("1.50", "0.15D+01"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "falling": HEAD + "\n" + "\n".join(BODY.split()[::-1]) + "\n",
    "columns in another order": "".join(",".join(r.split(",")[::-1]) + "\n" for r in CLEAN.split()),
}


@pytest.mark.parametrize("name", SAME)
def test_files_as_people_save_them(tmp_path, name):
    profile = read(tmp_path, SAME[name])
    expected = np.loadtxt(BODY.split(), delimiter=",").T
    np.testing.assert_array_equal([profile.x, profile.diffusivity, profile.free_energy], expected)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN.replace("0.75", "-0.75"), {}, r"line 3 \(row 2\), column 2 \('D'\).*negative"),
        (CLEAN.replace("0.75", ""), {}, "line 3.*missing"),
        (CLEAN.replace("0.75", "inf"), {}, "line 3.*not finite"),
        (CLEAN.replace("0.75", "abc").replace("\n", "\n\n"), {}, "line 5.*'abc' is not a number"),
        (CLEAN.replace("-1.0", "#DIV/0!"), {}, "line 2.*'#DIV/0!' is not a number"),
        (CLEAN.replace("\n1.0", "\n#REF!"), {}, "line 4.*'#REF!' is not a number"),
        (CLEAN.replace("0.50,1.25", "x,y"), {}, "line 2.*'x' is not a number"),
        (CLEAN.replace(",0.75", "").replace(",", " "), {}, "line 3: has 2 values"),
        (CLEAN.replace("\n1.0,", "\n0.0,"), {}, "line 4.*repeats"),
        (CLEAN.replace("\n1.0,", "\n2.5,"), {}, "line 5.*out of order"),
        (BODY, {}, "could be F or rho"),
        (CLEAN.replace("F", "thing"), {}, "'thing'.*not understood"),
        (CLEAN.replace("D", "thing"), {}, "no column for D"),
        (CLEAN.replace("F", "F (kJ/mol)"), {}, "needs a temperature"),
        (CLEAN.replace("F", "F_Ry"), {}, "not kT"),
        (CLEAN.replace("F", "F (kT)"), {"energy_unit": "kJ/mol"}, "header gives F in kT"),
        (CLEAN, {"temperature": 300}, "needs the energy unit"),
        (CLEAN.replace("3.0", "3.5"), {"periodic": True}, "not evenly spaced"),
        (CLEAN, {"period": 3}, "more than the period"),
        ("# jaxmh profile format: 2\n" + CLEAN, {}, "newer jaxmh"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "cut short"),
        (b"PK\x03\x04\0\0 a workbook", {}, "Save it as CSV"),
        ("", {}, "no rows"),
        ("z,D\n0.0,1.0\n", {}, "one row"),
    ],
)
def test_bad_profiles(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, **options)


@pytest.mark.parametrize("cut", [2, 5, 6, 9])
def test_a_truncated_last_line_is_dropped(tmp_path, cut):
    with pytest.warns(UserWarning, match="line 6: is cut short"):
        assert len(read(tmp_path, CLEAN[:-cut]).x) == 4


def test_energy_units_and_density(tmp_path):
    in_kt = read(tmp_path, CLEAN).free_energy
    joules = read(tmp_path, CLEAN, energy_unit="kJ/mol", temperature=300).free_energy
    calories = read(tmp_path, CLEAN.replace("F", "PMF [kcal/mol]"), temperature=300).free_energy
    np.testing.assert_allclose([joules * 2.494339, calories * 0.596161], [in_kt] * 2, rtol=1e-6)
    density = read(tmp_path, CLEAN.replace("F", "rho")).free_energy
    np.testing.assert_allclose(np.exp(-density), in_kt)


def test_the_period_is_the_span_plus_one_spacing(tmp_path):
    symmetric = "x,D\n0.0,1\n1.0,2\n2.0,1\n"
    assert read(tmp_path, symmetric).period is None
    assert read(tmp_path, symmetric, periodic=True).period == 3
    assert read(tmp_path, symmetric, period=2).period == 2
