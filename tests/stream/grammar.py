"""Random aggregations, made to tempt the planner: parts that name no column, scopes, functions, odd names and literals.

An expression is made as Python source, so that a failure shows something that can be pasted.
"""

import random
import threading

import polars as pl
import polars.selectors as cs

import polars_sketch as sketch

# Each of these also occurs in how Polars prints or serialises some step.
ODD_TEXTS = ["Len", "Element", "Column", "len()", "python_udf()", 'col("").filter(', "x", "literal", "explode", "SLICE"]
ODD_TEXTS += ["polars_sketch bare hll 12 0 0 8", "\x1fsketch0:", ""]

FRAME = pl.DataFrame(
    {
        "k": [1, 1, 2, 2, 2, None, 1, 3, 2],
        "x": [1, 2, 10, 20, 20, 7, None, None, 3],
        "Len": [5, None, 6, 5, 8, 9, 1, 2, 4],
        "f": [0.5, float("nan"), 2.0, None, 8.0, -1.0, 0.25, None, 2.0],
        "python_udf()": ["a", "Len", None, "b", "a", "", "a text that is long", None, "c"],
        "b": [True, False, None, True, True, False, True, None, False],
        "l": [[1, 2], [], None, [3], [4, None, 4], [9], [2, 1, 0], [], [5, 6]],
        "s": [{"a": at % 4, "Len": 9 - at} for at in range(9)],
    }
)


def locked(factor):
    """A function that does not pickle."""
    lock = threading.Lock()

    def multiply(values):
        with lock:
            return values * factor

    return multiply


NAMES = {"pl": pl, "cs": cs, "sketch": sketch, "locked": locked, "c": pl.col, "e": pl.element()}

# In a rule, <int> stands for an expression of that type at the same level: of rows, of results or of elements.
STEPS = {
    "int": [
        "(<int> + <int>)",
        "(<int> * 2)",
        "(<int> % 3)",
        "<int>.fill_null(<int>)",
        "<int>.alias(<odd>)",
        "<int>.name.suffix(<odd>)",
        "<int>.name.keep()",
        "<int>.cast(pl.Int64)",
        "pl.when(<bool>).then(<int>).otherwise(<int>)",
        "pl.when(<bool>).then(<int>)",
        "pl.max_horizontal(<int>, <int>)",
        "<text>.str.len_bytes().cast(pl.Int64)",
        "<int>.cast(pl.Int64).map_batches(lambda s: s + 1, pl.Int64, is_elementwise=True)",
        "<int>.cast(pl.Int64).map_batches(locked(<digit>), pl.Int64, is_elementwise=True)",
        "<list>.list.sum()",
        "<list>.list.agg(pl.len()).cast(pl.Int64)",
        "<list>.list.agg(<element int>.sum())",
        "<struct>.struct[0]",
        "pl.struct(a=<int>).struct.with_fields(a=pl.field('a') + <int>).struct.field('a')",
        "<int>.replace_strict({1: 5, 2: 6}, default=0)",
    ],
    "float": ["(<int> / 2)", "(<float> + <int>)", "<float>.fill_nan(float('inf'))", "<int>.cast(pl.dtype_of('f'))"],
    "bool": [
        "(<int> > <int>)",
        "(<int> < <digit>)",
        "(<bool> & <bool>)",
        "<int>.is_null()",
        "<int>.is_in([1, 2, 20])",
        "(<text> == pl.lit(<odd>))",
        "(<float> > 1)",
    ],
    "text": [
        "pl.when(<bool>).then(pl.lit(<odd>)).otherwise(<text>)",
        "<struct>.struct.json_encode()",
        "<struct>.struct.json_encode()",
        "pl.format('{}-{}', <int>, <text>)",
        "<text>.fill_null(pl.lit(<odd>))",
        "<int>.cast(pl.dtype_of(<column>)).cast(pl.String)",
    ],
    "list": [
        "pl.concat_list(<int>, <int>)",
        "<list>.list.eval(<element int>)",
        "<list>.list.filter(<element bool>)",
        "pl.concat_arr(<int>, <int>).arr.eval(<element int>).arr.to_list()",
    ],
    "struct": [
        "pl.struct(<int>)",
        "pl.struct(<int>, z=<text>)",
        "pl.struct(<ints>)",
        "pl.struct(<ints> + <int>)",
        "<struct>.struct.with_fields(n=<int>)",
    ],
    "ints": [
        "(<ints> + <int>)",
        "<ints>.name.prefix(<odd>)",
        "<ints>.name.keep()",
        "<ints>.fill_null(0)",
        "(1 - <ints>).name.keep()",
        "(<int> - <ints>.fill_null(1)).name.keep()",
    ],
}
# These depend on other rows, or change their number. Some can be streamed all the same.
ACROSS_ROWS = {
    "int": [
        "pl.len().cast(pl.Int64)",
        "pl.int_range(pl.len())",
        "pl.repeat(1, pl.len()).cum_sum()",
        "pl.lit(pl.Series([4]))",
        "pl.lit(1).sum()",
        "<int>.shift()",
        "<int>.max()",
        "<int>.cum_sum()",
        "<int>.over('b')",
        "<int>.lower_bound().cast(pl.Int8, wrap_numerical=True)",
        "<int>.head(2)",
        "<int>.map_batches(lambda s: s.reverse(), pl.self_dtype())",
        "<int>.cumulative_eval(e.max())",
        "<list>.explode(empty_as_null=<flag>)",
        "pl.struct(a=<int>).struct.with_fields(a=pl.field('a').max()).struct.field('a')",
        *["<int>.filter(<bool>)", "<int>.drop_nulls()"] * 3,
    ],
    "bool": ["(pl.int_range(pl.len()) < 2)", "(pl.len() > 2)", "<int>.is_first_distinct()", "<bool>.filter(<bool>)"],
    "float": ["<float>.drop_nans()", "<float>.filter(<bool>)"],
    "text": ["<text>.filter(<bool>)", "<text>.drop_nulls()"],
    "list": ["<list>.filter(<bool>)", "<int>.implode()"],
    "struct": ["<struct>.filter(<bool>)"],
    "ints": ["<ints>.filter(<bool>)", "<ints>.drop_nulls()", "<ints>.drop_nans()"],
}
CONSTANTS = {
    "int": ["pl.lit(<digit>, pl.Int64)", "pl.lit(2, pl.Int64).alias(<odd>)"],
    "float": ["pl.lit(float('nan'))"],
    "bool": ["pl.lit(<flag>)"],
    "text": ["pl.lit(<odd>)"],
    "list": ["pl.lit([1, 2])"],
}
if pl.__version__.startswith("1."):  # Its own `group_by` can abort the process on `list.eval` of a literal.
    del CONSTANTS["list"]
LEAVES = {
    "row": {
        "int": ["c('x')", "c('Len')", "c('k')", "c('s').struct.field('Len')"],
        "float": ["c('f')"],
        "bool": ["c('b')"],
        "text": ["c('python_udf()')"],
        "list": ["c('l')"],
        "struct": ["c('s')"],
        "ints": ["c('x', 'Len')", "cs.integer().as_expr()"],
    },
    "element": {
        "int": ["e", "e", "e", "pl.len().cast(pl.Int64)", "(e - e.min())", "c('x')"],
        "float": ["(e / 2)"],
        "bool": ["(e > 1)", "(pl.int_range(pl.len()) < 1)"],
        "text": ["e.cast(pl.String)"],
        "list": ["pl.concat_list(e, e)"],
        "struct": ["pl.struct(a=e)"],
        "ints": ["e"],
    },
    "result": {
        "int": [
            "<row int>.<reduce>()",
            "<row int>.sum()",
            "<row int>.<extreme>(<by>)",
            "<row int>.filter(c('b')).<extreme>(<by>.filter(c('b')))",
            "<row any>.<count>().cast(pl.Int64)",
            "pl.len()",
            "sketch.approx_n_unique(<row int>).cast(pl.Int64)",
        ],
        "float": [
            "<row int>.mean()",
            "<row float>.max()",
            "<row int>.var(<digit>)",
            "sketch.estimate(<sketch>)",
            "sketch.approx_median(<row int>)",
            "sketch.stats(<row float>).sketch.std()",
        ],
        "bool": ["<row bool>.any()", "<row bool>.all(ignore_nulls=False)"],
        "text": ["<row text>.<reduce>()", "<row text>.<extreme>(<by>)"],
        "list": ["<row list>.first()", "sketch.approx_top_k(<row int>, k=9).list.eval(e.struct[0]).list.sort()"],
        "struct": ["<row struct>.last()", "<row struct>.<extreme>(<by>)"],
        "ints": [
            "<row ints>.sum()",
            "<row ints>.<reduce>()",
            "<row ints>.<extreme>(<by>)",
            "sketch.approx_n_unique(<row ints>).cast(pl.Int64)",
        ],
    },
}
WORDS = {
    "odd": list(map(repr, ODD_TEXTS)),
    "digit": list("0123"),
    "flag": ["True", "False"],
    "column": ["'k'", "'f'", "pl.nth(3)"],
    "reduce": ["min", "max", "first", "last"],
    "extreme": ["min_by", "max_by"],
    # No two rows tie, because Polars does not say which of them it takes.
    "by": ["c('Len').add(c('s').struct[1] / 16)", "(<row int>.cast(pl.Int64) * 16 + c('s').struct[1])"],
    "count": ["len", "count", "null_count"],
    "sketch": [
        "sketch.hll(<row any>)",
        "sketch.exact(<row any>)",
        "sketch.exact(<row int>, weight=<row int>.abs() % 5)",
        "sketch.exact(<exploded>)",
    ],
    "exploded": [
        "<row list>.explode(empty_as_null=<flag>)",
        "(c('l').explode(empty_as_null=<flag>) + <row int>)",
        "c('l').explode(empty_as_null=<flag>).filter(<row bool>)",
        "pl.struct(c('l').explode(empty_as_null=<flag>).drop_nulls()).struct.json_encode()",
        "pl.concat_list(c('l').explode(empty_as_null=False).drop_nulls(), 1).list.eval(<element int>)",
    ],
    "resumable": [
        "<sketch>",
        "sketch.exact(<row ints>, <row text>.alias('t'))",
        "<row int>.sum()",
        "<row ints>.sum()",
        "<row any>.<count>()",
        "<row any>.last(ignore_nulls=True)",
        "<row text>.<reduce>()",
        "<row bool>.any(ignore_nulls=<flag>)",
    ],
    "output": ["<resumable>", "<result any>", "<result any>", "<result text>"],
}
if pl.__version__.startswith("1."):  # Its own `min_by` does not always skip a row whose `by` is null.
    WORDS["by"] = [f"{by}.fill_null(c('s').struct[1] - 99)" for by in WORDS["by"]]
KEYS = ["[]", "['k']", "['k']", "[c('k').cast(pl.Float64) / 2]", "['b', (c('x') > 2).alias('Element')]"]


def expand(rule, chance, level="result", depth=0):
    """The rule with every <symbol> in it replaced."""
    before, found, rest = rule.partition("<")
    symbol, closed, after = rest.partition(">")
    if not found:
        return rule
    if not closed or symbol[0] == " ":  # A comparison.
        return before + found + expand(rest, chance, level, depth)
    return before + _symbol(symbol, chance, level, depth) + expand(after, chance, level, depth)


def _symbol(symbol, chance, level, depth):
    if symbol in WORDS:
        return expand(chance.choice(WORDS[symbol]), chance, level, depth)
    if " " in symbol:
        (level, symbol), depth = symbol.split(), min(depth, 1 + (level == "element"))
    kind, roll = chance.choice(list(STEPS)) if symbol == "any" else symbol, chance.random()
    if depth < 4 and roll < (0.2 if level == "row" else 0.05):
        rules = ACROSS_ROWS[kind]
    elif depth < 4 and roll < 0.9 - 0.22 * depth:
        rules = STEPS[kind]
    else:
        rules = CONSTANTS[kind] if roll > 0.92 and kind in CONSTANTS else LEAVES[level][kind]
    return expand(chance.choice(rules), chance, level, depth + 1)


def random_query(seed, start="<output>"):
    """The source of some keys, and that of an aggregation."""
    chance = random.Random(seed)
    return chance.choice(KEYS), expand(start, chance) + chance.choice([".name.suffix('_')", ".name.prefix('_')"])


def random_predicate(seed):
    """The source of a predicate for `having`."""
    return expand("<result bool>", random.Random(-seed))


def evaluated(source):
    return eval(source, NAMES)
