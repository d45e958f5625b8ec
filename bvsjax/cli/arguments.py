"""The commands' flags."""

import argparse
import ast
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

from bvsjax import __version__, datasets, priors
from bvsjax.errors import InputError, unknown
from bvsjax.methods.choice import METHODS
from bvsjax.model.families.table import FAMILIES
from bvsjax.model.prior.stated import CoefficientPrior, ModelPrior

READING = ("encoding", "separator", "decimal", "header_row", "footer_rows", "na", "sheet")

_PRIORS = {name: getattr(priors, name) for name in priors.__all__ if name != "Custom"}
_FIT_EXAMPLES = """
  bvsjax fit growth --response y
  bvsjax fit table.xlsx --formula "log(y) ~ . - site" --always age --prior Cauchy
  bvsjax fit table.csv --response y --model-prior "Bernoulli(0.2)" --json
  bvsjax fit table.csv --response y --save result.bvs --csv terms.csv --plots figures"""
_PREDICT_EXAMPLES = """
  bvsjax predict result.bvs new.csv
  cat new.csv | bvsjax predict result.bvs - --level 0.9 --kind mean --csv predictions.csv"""
_FINEMAP_EXAMPLES = """
  bvsjax finemap region.z region.ld --n 50000
  bvsjax finemap --regions regions.csv --out results --checkpoint results.kept"""
_SWITCH, _SEVERAL = argparse.BooleanOptionalAction, {"action": "extend", "nargs": "+"}

Add = Callable[..., None]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def parse(words: Sequence[str] | None) -> dict[str, Any]:
    """Return the options that were given, with priors and methods built, and the `command`."""
    raw = argparse.RawDescriptionHelpFormatter
    parser = _Parser(
        prog="bvsjax",
        description="Bayesian variable selection and model averaging.",
        epilog=f"examples:{_FIT_EXAMPLES}{_PREDICT_EXAMPLES}{_FINEMAP_EXAMPLES}",
        formatter_class=raw,
    )
    parser.add_argument("--version", action="version", version=f"bvsjax {__version__}")
    commands = parser.add_subparsers(required=True, dest="command", metavar="COMMAND")
    flags: dict[str, list[str]] = {}

    def command(name: str, text: str, examples: str) -> Add:
        own = commands.add_parser(
            name,
            help=text,
            epilog=f"examples:{examples}",
            formatter_class=raw,
            argument_default=argparse.SUPPRESS,  # so that the defaults are the library's own
            allow_abbrev=False,  # or a new flag could break a script that abbreviates an old one
        )

        def add(flag: str, text: str, value: str | None = None, **options: Any) -> None:
            named: dict[str, Any] = {"metavar": value} if value else {}
            action = own.add_argument(flag, help=text, **named, **options)
            flags.setdefault(name, []).extend(action.option_strings)

        return add

    _fit_flags(command("fit", "find which predictors in a table matter", _FIT_EXAMPLES))
    _predict_flags(command("predict", "predict new rows from a saved result", _PREDICT_EXAMPLES))
    _finemap_flags(command("finemap", "fine-map from summary statistics", _FINEMAP_EXAMPLES))
    given, extra = parser.parse_known_args(words)
    if extra:
        raise unknown("option", extra[0].partition("=")[0], flags[given.command])
    options = vars(given)
    for name in options.keys() & {"prior", "model_prior", "noise_prior"}:
        options[name] = _construct("prior", options[name], _PRIORS)
    if "(" in options.get("method", ""):
        kinds = {kind.__name__: kind for kind in METHODS.values()}
        options["method"] = _construct("method", options["method"], kinds)
    return options


def _fit_flags(add: Add) -> None:
    formats, bundled = "text, Excel, Parquet, Stata, SPSS, SAS or R", ", ".join(datasets.names())
    add("file", f"{formats}; - for standard input; or one of {bundled}", "FILE")
    add("--response", "the column to explain by all the others", "NAME")
    add("--formula", "a formula, such as 'log(y) ~ a + b*c'", "F")
    add("--family", f"{', '.join(FAMILIES)}; the first by default", "NAME")
    add("--prior", f"Normal(1) by default; one of {_named(CoefficientPrior)}", "PRIOR")
    add("--model-prior", f"BetaBinomial(1, 1) by default; one of {_named(ModelPrior)}", "PRIOR")
    add("--noise-prior", "InverseGamma(shape, scale); by default 1/sigma^2", "PRIOR")
    add("--method", f"auto (default), {', '.join(METHODS)}, or as in Screen(window=22)", "METHOD")
    add("--always", "terms that are in every model", "TERM", **_SEVERAL)
    add("--adjust", "terms in every model, with a flat prior", "TERM", **_SEVERAL)
    add("--heredity", "an interaction needs the terms within it", action=_SWITCH)
    add("--max-size", "the most free terms in a model", "N", type=int)
    add("--weights", "the column of each row's precision", "NAME")
    add("--offset", "the column of a known part of each row's mean", "NAME")
    add("--trials", "the column of each row's trials, or one number (logistic)", "NAME")
    add("--censored", "the column that marks censored times (exponential, cox)", "NAME")
    add("--strata", "the columns that give each row's stratum (cox)", "NAME", **_SEVERAL)
    add("--standardize", "put the prior on standardised columns (default)", action=_SWITCH)
    add("--missing", "drop (default) incomplete rows, raise, or impute", "HOW")
    _run_flags(add)
    add("--save", "write the result, for 'bvsjax predict' or bvsjax.load", "PATH")
    add("--sensitivity", "also fit under a few other priors, and compare", action="store_true")
    add("--plots", "write every plot into this folder, as PNG", "FOLDER")
    _file_flags(add, "the terms and coefficients")


def _finemap_flags(add: Add) -> None:
    add("summary", "FINEMAP's .z, or PLINK's .glm, .assoc or .qassoc", "SUMMARY", nargs="?")
    add("ld", "a square of signed correlations: .ld, .vcor1 or .bin", "LD", nargs="?")
    add("--variants", "the matrix's variants and alleles: .bim, .pvar, .frq or .vars", "FILE")
    add("--regions", "a table of summary, ld and n, or FINEMAP's master file", "FILE")
    add("--n", "the number of people, if the summary does not say", "N", type=float)
    add("--in-sample", "whether LD is from those very people (worked out)", action=_SWITCH)
    add("--out", "write PREFIX.variants.csv and PREFIX.sets.csv (finemap)", "PREFIX")
    add("--level", "the least probability of a set (0.95)", "X", type=float)
    add("--purity", "the least |r| within a set (0.5)", "X", type=float)
    add("--prior", "by default a normal slab that suits the z-scores", "PRIOR")
    add("--model-prior", "by default BetaBinomial(expected_size=2), or the column prob", "PRIOR")
    add("--max-size", "the most effects in a region", "N", type=int)
    _run_flags(add)
    add("--save", "write one region's result, for bvsjax.load", "PATH")
    add("--plot", "write one region's plot, as PNG", "PATH")


def _run_flags(add: Add) -> None:
    add("--num-chains", "by default 128 on a CPU", "N", type=int)
    add("--num-warmup", "steps to discard; by default until the chains mix", "N", type=int)
    add("--num-samples", "steps to use; by default until the tolerance is met", "N", type=int)
    add("--tolerance", "largest error of an inclusion probability (0.005)", "X", type=float)
    add("--max-time", "stop after this long", "SECONDS", type=float)
    add("--seed", "one seed gives one result (0)", "N", type=int)
    add("--dtype", "float64 or float32", "TYPE")
    add("--devices", "how many local devices to use (all)", "N", type=int)
    add("--progress", "show a bar (default on a terminal)", action=_SWITCH)
    add("--checkpoint", "keep progress in this file, and resume from it", "PATH")
    add("--cache", "keep compiled programs for later runs (default)", action=_SWITCH)


def _predict_flags(add: Add) -> None:
    add("saved", "a file that 'bvsjax fit --save' wrote", "SAVED")
    add("file", "the new rows, in any form that 'bvsjax fit' reads", "FILE")
    add("--level", "the intervals' probability (0.95)", "X", type=float)
    add("--kind", "intervals for an observation (default), or for its mean", "KIND")
    add("--estimator", "average (default), top, median or clusters", "NAME")
    add("--scale", "response (default) or link", "SCALE")
    add("--times", "give the chance of surviving past these (cox)", "T", type=float, nargs="+")
    for name in ("offset", "weights", "trials", "strata"):
        text = f"the column of the {name}, if it is not the one that the fit used"
        add(f"--{name}", text, "NAME")
    _file_flags(add, "the predictions")


def _file_flags(add: Add, table: str) -> None:
    add("--json", "print one JSON object", action="store_true")
    add("--csv", f"write {table} to this file, or print them", "PATH", nargs="?", const="-")
    add("--encoding", "of a text file, such as cp1251", "NAME")
    add("--separator", "between fields: a character, tab or space", "MARK")
    add("--decimal", "the decimal mark: . or ,", "MARK")
    add("--header-row", "the line that holds the names, or 0 for none", "N", type=int)
    add("--footer-rows", "how many rows at the end are not data", "N", type=int)
    add("--na", "what means missing, in place of the usual spellings", "TEXT", nargs="+")
    add("--sheet", "the sheet of a workbook, or the data frame of an .RData file", "NAME")


def _named(kind: type) -> str:
    return ", ".join(name for name, prior in _PRIORS.items() if issubclass(prior, kind))


def _construct(kind: str, text: str, classes: Mapping[str, type]) -> object:
    """Build an object from text such as 'Normal(0.5)'. Only literals are read; nothing is run."""
    name, bracket, rest = text.strip().partition("(")
    folded = {known.casefold(): value for known, value in classes.items()}
    chosen = folded.get(name.strip().casefold().replace("-", "").replace("_", ""))
    if chosen is None:
        raise unknown(kind, name, classes)
    try:
        match ast.parse(f"f({rest}" if bracket else "f()", mode="eval").body:
            case ast.Call(func=ast.Name(), args=args, keywords=keywords):
                named = {str(word.arg): ast.literal_eval(word.value) for word in keywords}
                return chosen(*map(ast.literal_eval, args), **named)
        cause = "something follows its arguments"
    except InputError:
        raise
    except TypeError as error:
        cause = str(error).replace(".__init__()", "")
    except (SyntaxError, ValueError):
        cause = "its arguments must be numbers, lists or quoted text, inside brackets"
    raise InputError(f"The {kind} {text!r} cannot be read: {cause}.")
