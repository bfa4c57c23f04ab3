"""What a saved formula can hold, and that the parser agrees with formulaic's and with Python's."""

import ast
import json
from pathlib import Path

import formulaic
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hmmvt.data.formulas.expressions import parse_expression
from hmmvt.data.formulas.syntax import parse_formula
from hmmvt.storage import from_document

SAVED = Path(__file__).parents[1] / "fixtures/format-2/semi-markov-regression.json"


def loaded(formula):
    document = json.loads(SAVED.read_text())
    document["regressors"]["formula"] = formula
    return from_document(document)


@pytest.mark.parametrize(
    "template",
    [
        "CODE ~ x",
        "{CODE} ~ x",
        "y + I(CODE) ~ x",
        "Q(CODE) ~ x",
        "center(CODE) ~ x",
        "~ x + CODE",
        "~ Q(CODE)",
        "~ x | CODE",
        "~ x ~ CODE",
        "~ [CODE ~ x]",
        "~ (x + z) ** CODE",
        "~ bs(x, df=CODE)",
        "~ I(x)[CODE]",
        "~ I(f'{CODE}')",
        "~ I((lambda: CODE)())",
        "~ I(x if CODE else x)",
        "~ I(x) # CODE",
    ],
)
def test_code_is_refused_before_it_runs(template, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"cannot be (loaded|read)"):
        loaded(template.replace("CODE", 'open("made", "w")'))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "expression",
    [
        "np.load('x')",
        "x.__class__",
        "np.sin.__call__(x)",
        "sin(x, x)",
        "sin(x, out=x)",
        "center(x, _state=x)",
        "scale(x, center=z)",
        "C(x, len)",
        "Q(x)",
        "I(*x)",
        "I('a' * 1000000000)",
        "I([0] * 1000000000)",
        "I('%1000000000d' % 1)",
        "I(x << 2)",
        "I((x := 1))",
    ],
)
def test_only_listed_calls_and_options_are_loaded(expression):
    with pytest.raises(ValueError, match="would be code in a file"):
        loaded(f"~ {{{expression}}}")


def names(count):
    return " + ".join(f"x{j}" for j in range(count))


@pytest.mark.parametrize(
    ("formula", "limit"),
    [
        ("~ I(x + 9 ** (99 * 99 * 99 * 99 * 99))", "not a finite"),
        ("~ I(x * 9 ** 9 ** 9)", "not a finite"),
        ("~ I(x * abs(10 ** 99) ** abs(10 ** 99))", "not a finite"),
        ("~ I(x * 1e999)", "not a finite"),
        (f"~ ({names(40)}) ** 12", "2,000 terms"),
        (f"~ ({names(50)}) * ({names(100)})", "2,000 terms"),
        ("~ " + " + ".join([f"({names(10)}) ** 8"] * 100), "2,000 terms"),
        ("~ " + names(9).replace("+", ":"), "8 factors"),
        ("~ " + "(" * 101 + "x" + ")" * 101, "100 brackets"),
        ("~ I(" + "-" * 5000 + "x)", "100 brackets"),
        ("~ I(" + "x + " * 2000 + "x)", "100 brackets"),
        ("~ x" + " " * 20_000, "20,000 characters"),
        ("~ bs(x, df=10 ** 9)", "df up to 500"),
        ("~ cr(x, 501)", "df up to 500"),
        ("~ poly(x, 1000000)", "degree up to 50"),
    ],
    ids=lambda text: text[:30],
)
def test_the_limits_are_named(formula, limit):
    with pytest.raises(ValueError, match=f"too large.*{limit}"):
        loaded(formula)


FACTORS = st.sampled_from(["a", "b", "c.d", "`e f`", "log( a)", "C(b, contr.sum)", "{a+b}"])
SUMS = st.recursive(
    FACTORS,
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", "+", "*", ":", "/", "%in%"]), inner).map(" ".join),
        st.tuples(inner, FACTORS, FACTORS).map(lambda three: "(`g` + {} - {}):{}".format(*three)),
        st.tuples(inner, st.integers(1, 3)).map(lambda pair: "(({}) ** {})".format(*pair)),
    ),
    max_leaves=6,
)


@settings(max_examples=150)
@given(SUMS)
def test_terms_come_as_formulaic_gives_them(text):
    expected = [tuple(f.expr for f in term.factors) for term in formulaic.Formula(f"~ {text}")]
    assert list(parse_formula(f"~ {text}", "loaded").terms) == expected[1:]


SIGNS = st.sampled_from(["+", "-", "*", "/", "//", "%", "**", "&", "|"])
EXPRESSIONS = st.recursive(
    st.sampled_from(["x", "y", "Q('a\\\\b')", "scale(x, ddof=1_0, center=.5e1)", "np.abs(x)"]),
    lambda inner: st.one_of(
        st.tuples(inner, SIGNS, inner).map(" ".join),
        st.tuples(st.sampled_from("-+~"), inner).map("".join),
        st.tuples(inner, st.sampled_from(["<", ">=", "!="]), inner).map(
            lambda three: "({} {} {})".format(*three)
        ),
        inner.map("maximum(({}), 2)".format),
    ),
    max_leaves=8,
)


@settings(max_examples=200)
@given(EXPRESSIONS)
def test_expressions_are_grouped_as_python_groups_them(text):
    assert ast.unparse(parse_expression(text)) == ast.unparse(ast.parse(text, mode="eval"))
