"""What the commands do. Each returns whether Ctrl-C cut it short."""

import sys
from pathlib import Path
from typing import Any

import pandas as pd

import bvsjax as bvs
from bvsjax.cli import output
from bvsjax.cli.arguments import READING
from bvsjax.errors import InputError
from bvsjax.result import export, summary
from bvsjax.runtime import archive

_PLOTS = ("inclusion", "models", "coef", "size", "joint", "sets", "convergence", "residuals")


def fit(options: dict[str, Any]) -> bool:
    response, formula = options.pop("response", None), options.pop("formula", None)
    if (response is None) == (formula is None):
        raise InputError("Give either --response NAME or --formula F.")
    as_json, table, saved, plots = _outputs(options, "csv", "save", "plots")
    compare = options.pop("sensitivity", False)
    with output.collecting() as notes:
        rows = _read(options)
        given = {"X": rows, "y": response} if formula is None else {"X": formula, "data": rows}
        post = bvs.fit(**given, **options)
        others = post.sensitivity() if compare else None
    post.warnings = notes

    # The result is printed first, so that a file that cannot be written does not lose it.
    try:
        if as_json:
            compared = {} if others is None else {"sensitivity": others.to_dict()}
            output.show_json(export.as_json(post) | compared)
        elif table != "-":
            more = "" if others is None else f"\n\n{summary.sensitivity_table(others).text()}"
            output.show(post.summary() + more)
    finally:
        if as_json or table == "-" or not sys.stdout.isatty():
            output.warn(notes)
        if table:
            output.write_csv(export.by_column(post), table)
        if plots:
            _write_plots(post, plots, (*_PLOTS, *["sensitivity"] * compare))
        if saved:
            post.save(saved)
    return post.diagnostics.stopped_by == "interrupt"


def predict(options: dict[str, Any]) -> bool:
    as_json, table = _outputs(options, "csv")
    if not isinstance(post := bvs.load(options.pop("saved")), bvs.Posterior):
        raise InputError("That file holds the results of fit_many. Save one of them by itself.")
    with output.collecting() as notes:
        predictions = _predictions(post, _read(options), options)
    if as_json:
        cells = predictions.astype(object).where(predictions.notna(), None)
        output.show_json(cells.to_dict("list"))
    if table or not as_json:
        output.write_csv(predictions, table or "-")
    output.warn(notes + ["The saved fit had not converged."] * (not post.converged))
    return False


def _predictions(post: bvs.Posterior, new: pd.DataFrame, options: dict[str, Any]) -> pd.DataFrame:
    survival = "times" in options
    refused = {"kind", "scale", "weights", "trials"} if survival else {"strata"}
    for name in options.keys() & refused:
        raise InputError(f"--{name} {'does not go' if survival else 'goes only'} with --times.")
    if survival:
        return post.predict_survival(new, unseen="missing", **options).reset_index()
    return post.predict_interval(new, unseen="missing", **options)


def _outputs(options: dict[str, Any], *names: str) -> list[Any]:
    """Return whether to print JSON, and each output's path, checked before any work is done."""
    as_json, paths = options.pop("json", False), [options.pop(name, None) for name in names]
    if as_json and paths[0] == "-":
        raise InputError("--json and --csv cannot both print. Give --csv a path.")
    for place, (name, given) in enumerate(zip(names, paths, strict=True)):
        if given is not None and (name, given) != ("csv", "-"):
            paths[place] = archive.as_path(f"--{name}", given)
    read = map(options.get, ("file", "saved", "checkpoint"))
    output.check_places(zip(names, paths, strict=True), read)
    return [as_json, *paths]


def _read(options: dict[str, Any]) -> pd.DataFrame:
    file = options.pop("file")
    if file in bvs.datasets.names() and not Path(file).is_file():
        file = bvs.datasets.path(file)
    return bvs.read_table(file, **{name: options.pop(name) for name in READING if name in options})


def _write_plots(post: bvs.Posterior, folder: Path, names: tuple[str, ...]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    plots = {name: getattr(post, f"plot_{name}") for name in names}
    if post._problem.evidence == "expected":
        spread = post.spread()
        plots |= {"spread_inclusion": spread.plot_inclusion, "spread_models": spread.plot_models}
    output.write_plots({folder / f"{name}.png": plot for name, plot in plots.items()})
