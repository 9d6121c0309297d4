import tomllib

import jsonschema
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from betaform.app import InputError, load
from betaform.app.schema.document import Document
from support import CASES

GOOD = """[design]
A = { low = 1, high = 9 }
[random]
P = { dist = "normal", mean = 5, std = 1 }
Q = { dist = "lognormal", mean = 5, cov = 0.1 }
R = { dist = "normal", mean = 5, std = 1 }
[define]
load = "P + Q"
[limit_states]
g = "A * R - load"
[events]
system = "any(g)"
[targets]
system = { pf = 1e-3 }
[optimize]
minimize = "A"
"""


def mistakes(tmp_path, *changes):
    text = GOOD
    for old, new in changes:
        assert old in text
        text = text.replace(old, new, 1)
    (tmp_path / "p.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load(tmp_path / "p.toml")
    return [str(found).removeprefix(str(tmp_path / "p.toml")) for found in caught.value.mistakes]


def correlations(*entries):
    tables = "".join(f"[[correlation]]\nbetween = {names}\nrho = {rho}\n" for names, rho in entries)
    return "[define]", tables + "[define]"


@pytest.mark.parametrize(
    ("change", "place", "mend"),
    [
        (("std = 1", "stdev = 1"), ":4: random.P.stdev", "Did you mean 'std'?"),
        (("[targets]", "[target]"), ":13: target", "Did you mean 'targets'?"),
        (("[random]", "[randoms]"), ":3: randoms", "Did you mean 'random'?"),
        (('"normal"', '"nromal"'), ":4: random.P.dist", "Did you mean 'normal'?"),
        (("- load", "- laod"), ":10: limit_states.g", "Did you mean 'load'?"),
        (("- load", "- sqr(load)"), ":10: limit_states.g", "Did you mean 'sqrt'?"),
        (("- load", "<= load"), ":10: limit_states.g", "capacity - demand"),
        (("- load", "- 2 load"), ":10: limit_states.g", "needs its '*'"),
        (("- load", "- 1/0"), ":10: limit_states.g", "divides by 0"),
        (("- load", "- pf(system)"), ":10: limit_states.g", "only in the objective"),
        (("- load", "- uy(tip)"), ":10: limit_states.g", "[truss]"),
        (("std = 1", "std = -1"), ":4: random.P.std", "must be positive"),
        (("std = 1", "std = nan"), ":4: random.P.std", "finite"),
        (("std = 1", "std = true"), ":4: random.P.std", "must be a number"),
        (("mean = 5, cov", "mean = -5, cov"), ":5: random.Q", "mean"),
        (("mean = 5, cov", 'mean = "P", cov'), ":5: random.Q.mean", "the random variable 'P'"),
        (("pf = 1e-3", "pf = 3"), ":14: targets.system.pf", "Did you mean beta = 3"),
        (("{ pf = 1e-3 }", "1e-3"), ":14: targets.system", "must be a table"),
        (("system = {", "sytem = {"), ":14: targets.sytem", "Did you mean 'system'?"),
        (("low = 1", "low = 10"), ":2: design.A", "crossed"),
        (("high = 9", "high = 9, start = 12"), ":2: design.A.start", "outside the bounds"),
        ((", high = 9", ""), ":2: design.A", "needs `low` and `high`"),
        (('"P + Q"', '"P + more"\nmore = "load"'), ":9: define.more", "load -> more -> load"),
        (('"any(g)"', '"any(g, b)"\nb = "not(system)"'), ":13: events.b", "system -> b -> system"),
        (('"any(g)"', '"atleast(2, g)"'), ":12: events.system", "from 1 to 1"),
        (('"any(g)"', '"g or g"'), ":12: events.system", "any(...)"),
        (("[define]", "[define]\nP = 3"), ":8: define.P", "already used by random.P"),
        (correlations((["P", "S"], 0.3)), ":8: correlation[1].between", "'S'"),
        (correlations((["P", "R"], 1.3)), ":9: correlation[1].rho", "between -1 and 1"),
        (correlations((["P", "Q", "R"], -0.6)), ":7: correlation[1]", "P"),
        (correlations((["P", "R"], 0.3), (["R", "P"], 0.4)), ":10: correlation[2]", "another correlation"),
        (("mean = 5,", "mean = 5,5,"), ":4: not valid TOML", "decimal mark"),
        (('"A"', "“A”"), ":16: not valid TOML", "plain quotes"),
        (('"A"', "A"), ":16: not valid TOML", "in quotes"),
        (("[design]", "format = 2\n[design]"), ":1: format", "Upgrade"),
    ],
)
def test_a_mistake_comes_alone_with_its_line_key_and_mend(tmp_path, change, place, mend):
    (found,) = mistakes(tmp_path, change)
    assert found.startswith(place)
    assert mend in found


def test_all_mistakes_come_at_once(tmp_path):
    changes = [("low = 1", "low = 10"), ("std = 1", "stdev = 1"), ('"lognormal"', '"log"'), ("* R", "* RR")]
    found = mistakes(tmp_path, *changes, ("any(g)", "any(h)"), ("1e-3", "2"))
    assert [int(line.split(":")[1]) for line in found] == [2, 4, 5, 10, 12, 14]


def test_overrides_replace_entries_and_are_blamed_for_their_own_mistakes():
    file = CASES / "six_bar.toml"
    problem = load(file, ["targets.system={beta=3}", "design.A1.start=33", "optimize.minimize=A1 + A2"])
    assert problem.targets[0].beta == pytest.approx(3)
    assert problem.named.start[0] == 33
    with pytest.raises(InputError, match=r"\(--set\): random.P.std: must be positive"):
        load(file, ["random.P.std=-1"])
    with pytest.raises(InputError, match="KEY=VALUE"):
        load(file, ["nonsense"])


def paths(data, path=()):
    items = data.items() if isinstance(data, dict) else enumerate(data) if isinstance(data, list) else ()
    return [found for key, item in items for found in [(*path, key), *paths(item, (*path, key))]]


@settings(max_examples=150)
@given(st.data())
@pytest.mark.parametrize("case", ["six_bar_truss", "bridge", "engine"])
def test_a_damaged_file_is_read_or_refused_but_never_crashes(case, data):
    content = tomllib.loads((CASES / f"{case}.toml").read_text())
    *above, last = data.draw(st.sampled_from(paths(content)))
    holder = content
    for key in above:
        holder = holder[key]
    holder[last] = data.draw(
        st.sampled_from([0, -1, 1e300, "", "zz", "1/", [], [1], ["a", "a"], {}, {"q": 1}, True])
    )
    if data.draw(st.booleans()):
        del holder[last]
    try:
        outcome = load(content).title
    except InputError as error:
        outcome = str(error)
    assert outcome


@pytest.mark.parametrize("file", sorted(CASES.glob("*.toml")), ids=lambda file: file.stem)
def test_every_case_loads_and_fits_the_json_schema(file):
    jsonschema.validate(tomllib.loads(file.read_text(encoding="utf-8")), Document.model_json_schema())
    assert load(file, allow_code=True).warnings == ()


def test_the_json_schema_refuses_a_misspelt_key():
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(tomllib.loads(GOOD.replace("std", "stdev")), Document.model_json_schema())
