import bz2
import gzip
import io
import lzma
import random
import re
import warnings
import zipfile

import jax
import pytest

import sqccqp_jax as sq
from sqccqp_jax._io import loading
from tests.io.cases import CORE, STOCH, TIME, assert_same, stoch, write


def zipped(*members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for index, member in enumerate(members):
            archive.writestr(str(index), member)
    return stream.getvalue()


COMPRESSORS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "lzma": lambda data: lzma.compress(data, lzma.FORMAT_ALONE),
    "zip": zipped,
}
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
    "dollar comments": lambda text: "$about it\n" + text.replace("\n", "  $note 1\n"),
    "name after the end": lambda text: text.replace("ENDATA", "ENDATA  the news"),
    "end twice": lambda text: text + "ENDATA\n",
    **{name: lambda text, compress=compress: compress(text.encode()) for name, compress in COMPRESSORS.items()},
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
        ("core", "cost -3", "cost 1e30", 10, "column 'sell' in row 'cost' must be finite"),
        ("core", "ENDATA", "BOUNDS\n UP bnd sold 1\nENDATA", 15, "unknown column 'sold'"),
        ("core", "ENDATA", "BOUNDS\n SC bnd sell 1\nENDATA", 15, "semi-continuous"),
        ("core", "ENDATA", "QUADOBJ\n buy sell 1\nENDATA", 14, "across the stages"),
        ("core", "ENDATA", "QCMATRIX stock\n buy buy 1\nENDATA", 14, "across the stages"),
        ("core", "ENDATA", "RANGES\n r stock 1\nQCMATRIX stock\n sell sell 1\nENDATA", 16, "not convex"),
        ("core", "ENDATA", "GENCONS\n MAX g\n  buy\nENDATA", 14, "general constraints"),
        ("core", "ENDATA", "SCENARIOS 1\n NAME a\n COLUMNS\n  buy cost 2\nENDATA", 14, "separate models"),
        ("core", " N cost", " N cost 1 1 1e-6 0", 3, "'cost' is one of several objectives"),
        ("core", "ROWS", "OBJSENSE MAX\nOBJSENSE MIN\nROWS", 3, "both MIN and MAX"),
        ("core", "ENDATA", "BOUNDS\n LO bnd sell 1e30\nENDATA", 15, "column 'sell'.*infinite"),
        ("core", "ENDATA", "CSECTION k 0 PEXP\n sell\nENDATA", 14, "'k' is of type 'PEXP'"),
        ("core", "ENDATA", "CSECTION k 0 RQUAD\n sell\nENDATA", 14, "'k' has too few"),
        ("core", "ENDATA", "QCMATRIX shelf\n buy buy 1\n sell sell -1\nENDATA", 14, "across the stages"),
        ("time", "ENDATA", " sell demand third\nENDATA", 5, "starts before"),
        ("time", "sell stock", "sell demand", None, "period 'second' in a row of the earlier period 'first'"),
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


@pytest.mark.parametrize("name", COMPRESSORS)
def test_the_size_limit_counts_decompressed_bytes(tmp_path, monkeypatch, name):
    compress = COMPRESSORS[name]
    monkeypatch.setattr(loading, "MAX_BYTES", 2**20)
    with pytest.raises(sq.ReadError, match=r"limit of 1 MiB.*--sample"):
        sq.read(write(tmp_path, stoch=compress(STOCH.encode() + b"\n" * 2**20)))
    with pytest.raises(sq.ReadError, match=f"{name} data is truncated"):
        sq.read(write(tmp_path, stoch=compress(STOCH.encode())[:-12]))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"7z\xbc\xaf\x27\x1c\0", "compressed with 7z"), (zipped(CORE, TIME), "archive of 2 files")],
)
def test_other_archives_are_named(tmp_path, content, message):
    with pytest.raises(sq.ReadError, match=message):
        sq.read(write(tmp_path, core=content))


@pytest.mark.parametrize("role", FILES)
@pytest.mark.parametrize("after", ["Name of the author: me", "\x01\x02 junk", CORE, STOCH], ids=range(4))
def test_what_follows_the_end_is_left_out_with_a_warning(tmp_path, role, after):
    expected, line = sq.read(write(tmp_path)).problem(), FILES[role].count("\n") + 1
    with pytest.warns(UserWarning, match=f":{line}: the text after ENDATA"):
        assert_same(sq.read(write(tmp_path, **{role: FILES[role] + after})).problem(), expected)


@pytest.mark.parametrize("comment", ["", " $why 2"])
def test_a_name_may_start_with_a_dollar(tmp_path, comment):
    expected = sq.read(write(tmp_path)).problem()
    files = {role: re.sub("(sell|stock|demand)", r"$\1", text) for role, text in FILES.items()}
    model = sq.read(write(tmp_path, **files | {"core": files["core"].replace("\n", f"{comment}\n")}))
    assert_same(model.problem(), expected)
    assert (model.names.second.variables, model.names.second.ineq) == (("$sell",), ("$stock", "$demand"))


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
