import gzip
import random
import re
import warnings

import jax
import pytest

import sqccqp_jax as sq
from sqccqp_jax._io import text as text_module
from tests.io.cases import CORE, STOCH, TIME, assert_same, stoch, write

FILES = {"core": CORE, "time": TIME, "stoch": STOCH}
SPELLINGS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "legacy comment": lambda text: ("* coût … à\n" + text).encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "dos end of file": lambda text: text + "\x1a",
    "blank lines": lambda text: "\n" + text.replace("\n", "\n \t\n\n"),
    "lower case": str.lower,
    "tabs": lambda text: text.replace(" ", "\t"),
    "no-break spaces": lambda text: text.replace(" ", "\xa0"),
    "all indented": lambda text: re.sub("(?m)^", " ", text),
    "none indented": lambda text: re.sub("(?m)^ ", "", text),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spelling_does_not_matter(tmp_path, spelling):
    clean = sq.read(write(tmp_path))
    model = sq.read(write(tmp_path, **{role: SPELLINGS[spelling](text) for role, text in FILES.items()}))
    assert_same(model.problem(), clean.problem())
    assert model.names == clean.names


def test_names_match_across_encodings(tmp_path):
    core, time = (text.replace("buy", "café[€,1]") for text in (CORE, TIME))
    with pytest.warns(UserWarning, match="Windows-1252"):
        model = sq.read(write(tmp_path, core=core.encode("cp1252"), time=time))
    assert model.names.first.variables == ("café[€,1]",)


def test_any_member_finds_the_others(tmp_path):
    paths = [tmp_path / name for name in ("a.MPS", "b.time", "c.stoch.gz")]
    for path, content in zip(paths, (CORE.encode(), TIME.encode(), gzip.compress(STOCH.encode())), strict=True):
        path.write_bytes(content)
    assert [sq.read(path).scenario_count for path in (tmp_path, *paths)] == [3] * 4


def test_a_folder_of_several_models(tmp_path):
    write(tmp_path)
    (tmp_path / "other.sto").write_text(stoch("INDEP DISCRETE\n rhs demand 5 0.5\n rhs demand 6 0.5"))
    (tmp_path / "news.mps").write_text(CORE)
    with pytest.raises(sq.ReadError, match=r"stoch file is ambiguous \(news\.sto, other\.sto\)"):
        sq.read(tmp_path)
    assert sq.read(tmp_path / "news.cor").scenario_count == 3
    assert sq.read(tmp_path / "other.sto").scenario_count == 2
    assert sq.read(tmp_path / "news.cor", tmp_path / "other.sto").scenario_count == 2
    assert sq.read(tmp_path / "news.mps").problem().second is None


@pytest.mark.parametrize("role", FILES)
def test_a_missing_member(tmp_path, role):
    with pytest.raises(sq.ReadError, match=f"the {role} file .* is missing"):
        sq.read(write(tmp_path, **{role: None}))


@pytest.mark.parametrize(
    ("role", "old", "new", "line", "message"),
    [
        ("core", CORE, "Minimize\n obj: x\nEnd", 1, "not an MPS file"),
        ("core", CORE, "", None, "empty"),
        ("core", CORE, "\x89PNG\r\n\x1a\n", 1, "not text"),
        ("core", "100\nENDATA\n", "1", 13, "truncated"),
        ("core", "RHS\n", "RIGHTS\n", 12, "unknown section 'RIGHTS'"),
        ("core", "ENDATA", "SOS\nENDATA", 14, "integer"),
        ("core", " L stock", " Q stock", 5, "row type"),
        ("core", " L stock", " L shelf", 5, "declared twice"),
        ("core", "sell demand", "sell demnad", 11, "unknown row 'demnad'"),
        ("core", "sell demand", "sell stock", 11, "given twice"),
        ("core", "cost -3", "cost -3,5", 10, "number, found '-3,5'"),
        ("core", "cost -3", "cost nan", 10, "number"),
        ("core", "cost -3", "cost 1e30", 10, "finite"),
        ("core", "ENDATA", "BOUNDS\n UP bnd sold 1\nENDATA", 15, "unknown column 'sold'"),
        ("core", "ENDATA", "BOUNDS\n SC bnd sell 1\nENDATA", 15, "semi-continuous"),
        ("core", "ENDATA", "QUADOBJ\n buy sell 1\nENDATA", 14, "across the stages"),
        ("core", "ENDATA", "QCMATRIX stock\n buy buy 1\nENDATA", 14, "across the stages"),
        ("core", "ENDATA", "RANGES\n r stock 1\nQCMATRIX stock\n sell sell 1\nENDATA", 16, "not convex"),
        ("time", "ENDATA", " sell demand third\nENDATA", 5, "third stage"),
        ("time", "sell stock", "sell demand", None, "second-stage column in a first-stage row"),
        ("time", "sell stock", "buy stock", 4, "starts before"),
        ("time", "sell stock", "sold stock", 4, "unknown column"),
        ("stoch", "INDEP", "CHANCE\n G c demand 0.9\nINDEP", 2, "chance constraints"),
        ("stoch", "DISCRETE", "CAUCHY", 2, "'CAUCHY' is not supported"),
        ("stoch", "INDEP DISCRETE", "BLOCKS DISCRETE", 3, "expected a BL record"),
        ("stoch", "INDEP DISCRETE", "SCENARIOS\n SC a b 1 second", 3, "unknown parent scenario 'b'"),
        ("stoch", "DISCRETE", "UNIFORM", 3, "lower end"),
        ("stoch", "rhs demand 100", "sel demand 100", 4, "unknown column 'sel'"),
        ("stoch", "0.5", "-0.5", 4, "probability"),
        ("stoch", "demand", "shelf", 3, "belongs to the first stage"),
        ("stoch", "ENDATA", "BLOCKS\n BL b 1\n rhs demand 3\nENDATA", 8, "already has a distribution"),
        ("stoch", "ENDATA\n", "", 5, "truncated"),
    ],
)
def test_refusals_name_the_file_and_line(tmp_path, role, old, new, line, message):
    with pytest.raises(sq.ReadError, match=message) as caught:
        sq.read(write(tmp_path, **{role: FILES[role].replace(old, new)}))
    path = tmp_path / f"news.{role[:3]}"
    assert (caught.value.path, caught.value.line) == (path, line)
    assert str(caught.value).startswith(f"{path}:{line}: " if line else f"{path}: ")


def test_the_size_limit_counts_decompressed_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(text_module, "MAX_BYTES", 2**20)
    with pytest.raises(sq.ReadError, match=r"limit of 1 MiB.*--sample"):
        sq.read(write(tmp_path, stoch=gzip.compress(STOCH.encode() + b"\n" * 2**20)))
    with pytest.raises(sq.ReadError, match="gzip data is truncated"):
        sq.read(write(tmp_path, stoch=gzip.compress(STOCH.encode())[:-12]))


RICH = {
    "core": CORE.replace("ROWS", "OBJSENSE\n MIN\nROWS").replace(
        "ENDATA",
        "RANGES\n rng shelf 9\nBOUNDS\n UP bnd buy 7\n FR bnd sell\n"
        "QUADOBJ\n buy buy 1\nQCMATRIX stock\n sell sell 1\nENDATA",
    ),
    "time": "TIME\nPERIODS EXPLICIT\n a\n b\nROWS\n shelf a\n stock b\n demand b\nCOLUMNS\n buy a\n sell b\nENDATA",
    "stoch": stoch(
        "INDEP NORMAL ADD\n UP bnd sell 5 b 1\nBLOCKS DISCRETE\n BL k b 0.5\n sell cost -1 stock 2\n BL k b 0.5\n"
        " buy stock -2\nSCENARIOS DISCRETE\n SC s ROOT 0.5 b\n rhs demand 3\n SC t s 0.5 b\n rng demand 4"
    ),
}


def mutated(text, rng):
    words = [*" ".join(RICH.values()).split(), "0", "-1", "1e999", "nan", "'MARKER'", "$", "*", "é", "\x00", "E", "FX"]
    pieces = rng.choice([list(text), re.split(r"(\s+)", text), text.splitlines(keepends=True)])
    for _ in range(rng.randint(1, 3)):
        here, there = rng.randrange(len(pieces)), rng.randrange(len(pieces))
        word = rng.choice(words)
        pieces[here] = rng.choice(["", word, f"{pieces[here]} {word}", pieces[there], pieces[here] + pieces[there]])
    return "".join(pieces)


@pytest.mark.parametrize("role", FILES)
def test_a_mutated_file_gives_a_model_or_our_error(tmp_path, role):
    rng, key, outcomes = random.Random(0), jax.random.key(0), set()
    for _ in range(600):
        files = rng.choice([FILES, RICH])
        write(tmp_path, **files | {role: mutated(files[role], rng)})
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                model = sq.read(tmp_path)
            outcomes.add(type(model.sample(key, 3) if model.scenario_count > 100 else model.problem()))
        except sq.ReadError:
            outcomes.add(sq.ReadError)
    assert outcomes == {sq.Problem, sq.ReadError}
