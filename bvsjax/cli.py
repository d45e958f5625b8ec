"""The command line."""

import argparse
import ast
import dataclasses
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from bvsjax import Posterior, __version__, datasets, fit, priors
from bvsjax.errors import ConvergenceWarning, InputError, InputWarning, unknown
from bvsjax.methods.choice import METHODS
from bvsjax.model.families import FAMILIES
from bvsjax.model.priors import CoefficientPrior, ModelPrior

_BAD_INPUT, _FAILED, _INTERRUPTED = 2, 1, 130
_JSON_MODELS = 10
_PRIORS = {name: getattr(priors, name) for name in priors.__all__ if name != "Custom"}
_EXAMPLES = """examples:
  bvsjax fit growth --response y
  bvsjax fit table.csv --formula "log(y) ~ . - id" --always age --prior Cauchy
  bvsjax fit table.csv --response y --model-prior "Bernoulli(0.2)" --json
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See '{self.prog} --help'.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        return _fit(_parse(arguments))
    except (InputError, FloatingPointError) as error:
        print(f"bvsjax: error: {' '.join(str(error).split())}", file=sys.stderr)
        return _BAD_INPUT if isinstance(error, InputError) else _FAILED
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as with `| head`. Keep Python from complaining again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED


def _parse(arguments: Sequence[str] | None) -> dict[str, Any]:
    parser = _Parser(prog="bvsjax", description="Bayesian variable selection and model averaging.")
    parser.add_argument("--version", action="version", version=f"bvsjax {__version__}")
    command = parser.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit",
        help="find which predictors in a table matter",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        argument_default=argparse.SUPPRESS,  # so that the defaults are fit's own
        allow_abbrev=False,  # or a new flag could break a script that abbreviates an old one
    )
    flags: list[str] = []

    def add(flag: str, text: str, value: str | None = None, **options: Any) -> None:
        named: dict[str, Any] = {"metavar": value} if value else {}
        flags.extend(command.add_argument(flag, help=text, **named, **options).option_strings)

    switch = argparse.BooleanOptionalAction
    add("file", f"a CSV file, or a bundled data set: {', '.join(datasets.names())}", "FILE")
    add("--response", "the column to explain by all the others", "NAME")
    add("--formula", "a formula, such as 'log(y) ~ a + b*c'", "F")
    add("--family", f"{', '.join(FAMILIES)}; the first by default", "NAME")
    add("--prior", f"Normal(1) by default; one of {_named(CoefficientPrior)}", "PRIOR")
    add("--model-prior", f"BetaBinomial(1, 1) by default; one of {_named(ModelPrior)}", "PRIOR")
    add("--noise-prior", "InverseGamma(shape, scale); by default 1/sigma^2", "PRIOR")
    add("--method", f"auto (default), {', '.join(METHODS)}, or as in Screen(window=22)", "METHOD")
    add("--always", "terms that are in every model", "TERM", action="extend", nargs="+")
    add("--heredity", "an interaction needs the terms within it", action=switch)
    add("--max-size", "the most free terms in a model", "N", type=int)
    add("--weights", "the column of each row's precision", "NAME")
    add("--offset", "the column of a known part of each row's mean", "NAME")
    add("--trials", "the column of each row's number of trials (logistic)", "NAME")
    add("--censored", "the column that marks censored times (exponential)", "NAME")
    add("--standardize", "put the prior on standardised columns (default)", action=switch)
    add("--missing", "drop (default) incomplete rows, or raise", "HOW")
    add("--num-chains", "by default 128 on a CPU", "N", type=int)
    add("--num-warmup", "steps to discard; by default until the chains mix", "N", type=int)
    add("--num-samples", "steps to use; by default until the tolerance is met", "N", type=int)
    add("--tolerance", "largest error of an inclusion probability (0.005)", "X", type=float)
    add("--max-time", "stop after this long", "SECONDS", type=float)
    add("--seed", "one seed gives one result (0)", "N", type=int)
    add("--dtype", "float64 or float32", "TYPE")
    add("--devices", "how many local devices to use (all)", "N", type=int)
    add("--progress", "show a bar (default on a terminal)", action=switch)
    add("--json", "print one JSON object instead of the summary", action="store_true")

    options, extra = parser.parse_known_args(arguments)
    if extra:
        raise unknown("option", extra[0].partition("=")[0], flags)
    return vars(options)


def _named(kind: type) -> str:
    return ", ".join(name for name, prior in _PRIORS.items() if issubclass(prior, kind))


def _fit(options: dict[str, Any]) -> int:
    file, as_json = options.pop("file"), options.pop("json", False)
    response, formula = options.pop("response", None), options.pop("formula", None)
    if (response is None) == (formula is None):
        raise InputError("Give either --response NAME or --formula F.")
    path = (
        datasets.path(file) if file in datasets.names() and not Path(file).is_file() else Path(file)
    )
    for name in ("prior", "model_prior", "noise_prior"):
        if name in options:
            options[name] = _construct("prior", options[name], _PRIORS)
    if "(" in options.get("method", ""):
        options["method"] = _construct(
            "method", options["method"], {kind.__name__: kind for kind in METHODS.values()}
        )

    with warnings.catch_warnings():
        # The result carries these, so they are printed once and without a line of our source.
        warnings.simplefilter("ignore", InputWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        post = (
            fit(formula, data=path, **options)
            if response is None
            else fit(path, response, **options)
        )
    text = json.dumps(_as_json(post), indent=2, allow_nan=False) if as_json else post.summary()
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    if as_json or not sys.stdout.isatty():
        for warning in post.warnings:
            print(f"bvsjax: warning: {warning}", file=sys.stderr)
    return _INTERRUPTED if post.diagnostics.stopped_by == "interrupt" else 0


def _construct(kind: str, text: str, classes: dict[str, Any]) -> Any:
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


def _as_json(post: Posterior) -> dict[str, Any]:
    run = post.diagnostics
    names = [*(field.name for field in dataclasses.fields(run) if field.repr), "cut_short"]
    scalars = {name: getattr(run, name) for name in names}
    return {
        "inclusion": post.inclusion.to_dict(),
        "inclusion_se": post.inclusion_se.to_dict(),
        "coef": {name: row.to_dict() for name, row in post.coef.iterrows()},
        "top_models": post.top_models(_JSON_MODELS).to_dict("records"),
        "median_model": post.median_model,
        "size_distribution": post.size_distribution.tolist(),
        "unsampled_mass": post.unsampled_mass,
        "log_evidence": post.log_evidence,
        "method": post.method,
        "converged": post.converged,
        "diagnostics": {
            name: None if value == math.inf else value for name, value in scalars.items()
        },
        "warnings": post.warnings,
    }
