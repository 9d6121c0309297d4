import unicodedata

import pytest

from betaform.app import InputError, load
from betaform.app.tables import read_table

PROBLEM = """title = "Träger à l'été"
[random]
Länge = { dist = "Normal", mean = 5, std = 1 }  # Maß
[limit_states]
Bruch = "8 - Länge"
"""


def understood(path):
    problem = load(path)
    return problem.title, dict(problem.random.laws), list(problem.random.initial.means), list(problem.events)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    file = tmp_path / "p.toml"
    file.write_bytes(PROBLEM.replace("\n", line_end).encode(encoding))
    assert understood(file) == ("Träger à l'été", {"Länge": "normal"}, [5], ["Bruch"])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("σ_τ", "cp1253"),
        ("Φορτίο", "cp1253"),
        ("нагрузка", "cp1251"),
        ("siła", "cp1250"),
        ("荷重の表", "cp932"),
        ("屈服强度荷载", "cp936"),
        ("항복강도", "cp949"),
    ],
)
def test_other_code_pages_are_recognized_and_named(tmp_path, name, encoding):
    file = tmp_path / "p.toml"
    file.write_bytes(
        f'[random]\n{name} = {{dist="normal", mean=5, std=1}}\n[limit_states]\ng = "8 - {name}"'.encode(
            encoding
        )
    )
    problem = load(file)
    assert list(problem.random.laws) == [name]
    assert encoding[2:] in problem.warnings[0]


def test_accents_typed_in_two_ways_are_one_name(tmp_path):
    file = tmp_path / "p.toml"
    file.write_text(PROBLEM.replace("8 - Länge", unicodedata.normalize("NFD", "8 - Länge")), encoding="utf-8")
    assert understood(file)[3] == ["Bruch"]


def test_one_stray_byte_in_utf8_is_pointed_out(tmp_path):
    (tmp_path / "p.toml").write_bytes(PROBLEM.encode() + b"# \xb5m\n")
    with pytest.raises(InputError, match="toml:6: the file is UTF-8, but"):
        load(tmp_path / "p.toml")


def numbers(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    table = read_table(tmp_path / "t.csv")
    return table.columns, [[table.value(cell) for cell in row] for row in table.rows]


@pytest.mark.parametrize(
    "text",
    [
        "name,x,y\na,0.5,1200\nb,-2,L\n",
        "name;x;y\na;0,5;1200\nb;-2;L",
        "Nodes, as built;;\n;;\nname;x;y\n\na;0,5;1.200,0\n;;\nb;-2;L\n;;\n",
        "sep=;\nname;x;y\na;0.5;1200\nb;-2;L\n",
        "name\tx\ty\na\t0,5\t1 200\nb\t−2\tL\n",
        'name, x, y,\n"a","0,5",1.2E3,\nb,-2,L,\n'.replace("1.2E3", '"1,2E3"'),
        "name,x,y\n,mm,[mm]\na,０.５,1200\nb,-2,L\nTotal,-1.5,1200\n",
        ",name,x,y\n0,a,0.5,1200\n1,b,-2,L\n",
    ],
)
def test_tables_from_spreadsheets(tmp_path, text):
    assert numbers(tmp_path, text) == (("name", "x", "y"), [["a", 0.5, 1200], ["b", -2, "L"]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name;x\na;1,200\nb;3\n", r"t.csv:2: '1,200' may have a decimal mark or a thousands mark"),
        ("name;x\na;1,5\nb;2.5\n", "decimal comma, but '2.5' in line 3 has a point"),
        ("name,x\na,1,5\nb,2\n", "'5' is in no column"),
        ("name,x,x\na,1,2\n", "two columns are named 'x'"),
        ("a,1,2\nb,3,4\n", "row of column names"),
    ],
)
def test_an_ambiguous_table_is_refused_with_the_cause(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        numbers(tmp_path, text)
