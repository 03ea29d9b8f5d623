"""The `mlmm` command. Results go to standard output, and messages to standard error."""

import argparse
import io
import json
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import mlmm_jax as mlmm
from mlmm_jax._errors import ModelError
from mlmm_jax.design.options import RANDOM, RESIDUAL, Options
from mlmm_jax.formula.terms import parse_formulas
from mlmm_jax.inference.hypothesis import METHODS
from mlmm_jax.optimize.solve import MAX_ITERATIONS
from mlmm_jax.report.plain import as_plain
from mlmm_jax.runtime import store
from mlmm_jax.storage.write import to_csv, write_whole

_DEMO = ["log(bili) ~ day + sex + (day | id)", "albumin ~ day + age + (day | id)"]
_FAILED, _NOT_CONVERGED, _INTERRUPTED = 1, 3, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mlmm", description="Fit multivariate linear mixed models.")
    parser.add_argument("--version", action="version", version=mlmm.__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    common = argparse.ArgumentParser(add_help=False)
    common.add_argument("--no-cache", action="store_true", help="keep no compiled programs on disk")
    reading = argparse.ArgumentParser(add_help=False)
    add = reading.add_argument_group("reading FILE (detected unless given)").add_argument
    add("--encoding", help="such as cp1250")
    add("--separator", help="the character between cells")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--sheet", help="an Excel sheet's name")

    demo = commands.add_parser("demo", parents=[common], help="fit bilirubin and albumin in pbcseq")
    demo.set_defaults(run=_demo)

    fit = commands.add_parser("fit", parents=[common, reading], help="fit formulas to a data file")
    fit.set_defaults(run=_fit)
    add = fit.add_argument
    add("file", metavar="FILE", help="CSV, TSV, Excel, Parquet, SPSS, Stata or SAS")
    add("-f", "--formula", action="append", required=True, help="one for each response")
    add("--ml", action="store_true", help="maximum likelihood in place of REML")
    add("--random", choices=RANDOM, default=Options().random)
    add("--residual", choices=RESIDUAL, default=Options().residual)
    add("--residual-by", metavar="COLUMN", help="a residual variance for each of its levels")
    add("--weights", action="append", metavar="[RESPONSE=]COLUMN", help="precision weights")
    add("--optimizer", choices=list(MAX_ITERATIONS), default="newton")
    add("--starts", type=int, default=1, help="keep the best of this many starts")
    add("--seed", type=int, default=0, help="for the random starts")
    add("--max-iterations", type=int)
    add("--df", choices=METHODS, default="satterthwaite", help="for the tests of fixed effects")
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--save", metavar="FILE", help="save the fit, for mlmm predict")
    add("--plot", metavar="FILE", help="draw residual diagnostics, as .png, .pdf or .svg")
    add("--output", metavar="FILE.csv", help="write the table of fixed effects")

    predict = commands.add_parser(
        "predict", parents=[common, reading], help="predict from a saved fit"
    )
    predict.set_defaults(run=_predict)
    add = predict.add_argument
    add("saved", metavar="SAVED", help="a file from mlmm fit --save")
    add("file", metavar="FILE", help="the rows to predict")
    add("--population", action="store_true", help="leave the random effects out")
    add("--history", metavar="FILE", help="measurements of new subjects to condition on")
    add("--interval", choices=["confidence", "prediction"])
    add("--level", type=float, default=0.95)
    add("--output", metavar="FILE.csv", help="write here in place of standard output")
    return parser


def _read(path: str, given: argparse.Namespace, labels: list[str]) -> pd.DataFrame:
    options = {name: getattr(given, name) for name in ("encoding", "separator", "decimal", "sheet")}
    return mlmm.read_table(path, labels=labels, **options)


def _check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Find out before the work, not after it, that a result has nowhere to go."""
    taken = {Path(path).expanduser().resolve() for path in filter(None, inputs)}
    for path in filter(None, outputs):
        target = Path(path).expanduser().resolve()
        if target in taken:
            raise ModelError(f"{path!r} is already an input or output. Choose another name.")
        if not target.parent.is_dir() or target.is_dir():
            raise ModelError(f"Cannot write {path!r}: name a file in a folder that exists.")
        taken.add(target)


def _weights(given: list[str] | None, responses: list[str]) -> Any:
    if not given:
        return None
    pairs = [text.rpartition("=") for text in given]
    if len(given) == 1 and pairs[0][0] not in responses:
        return given[0]
    return {response: column for response, _, column in pairs}


def _demo(given: argparse.Namespace) -> int:
    print("Bilirubin and albumin in the Mayo Clinic's liver study (pbcseq)\n", flush=True)
    print(mlmm.fit(_DEMO, mlmm.datasets.load("pbcseq")))
    return 0


def _fit(given: argparse.Namespace) -> int:
    _check_outputs([given.save, given.plot, given.output], [given.file])
    picture = Path(given.plot or "").suffix.lower().lstrip(".")
    if given.plot:
        os.environ["MPLBACKEND"] = "agg"
        from mlmm_jax.report.figures import Figure

        if picture not in Figure().canvas.get_supported_filetypes():
            raise ModelError(f"Cannot draw {given.plot!r}: end its name in .png, .pdf or .svg.")
    formulas = parse_formulas(given.formula)
    weights = _weights(given.weights, [formula.name for formula in formulas])
    options = Options(not given.ml, given.random, given.residual, given.residual_by, weights)
    fit = mlmm.fit(
        given.formula,
        _read(given.file, given, options.label_columns(formulas)),
        **options._asdict(),
        **{x: getattr(given, x) for x in ("optimizer", "starts", "seed", "max_iterations")},
    )
    if given.save:
        fit.save(given.save)
    if given.output:
        write_whole(given.output, to_csv(fit.coefficients(given.df).reset_index()).encode())
    if given.plot:
        buffer = io.BytesIO()
        fit.plot.residuals().savefig(buffer, format=picture, dpi=130)
        write_whole(given.plot, buffer.getvalue())
    print(
        json.dumps(as_plain(fit._overview(given.df)), indent=2)
        if given.json
        else fit.summary(given.df)
    )
    return 0 if fit.converged else _NOT_CONVERGED


def _predict(given: argparse.Namespace) -> int:
    _check_outputs([given.output], [given.saved, given.file, given.history])
    fit = mlmm.load(given.saved)
    if not fit.converged:
        warnings.warn("The saved fit did not converge.", mlmm.ConvergenceWarning, stacklevel=1)
    labels = fit._design.label_columns
    history = _read(given.history, given, labels) if given.history else None
    frame = _read(given.file, given, labels)
    table = fit.predict(frame, not given.population, history, given.interval, given.level)
    if given.interval:
        table.columns = [f"{response} {part}" for response, part in table.columns]
    if given.output:
        write_whole(given.output, to_csv(table).encode())
    else:
        sys.stdout.write(to_csv(table))
    return 0


def _say(kind: str, message: object) -> None:
    print(f"mlmm: {kind}: {' '.join(str(message).splitlines())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    given = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings(action="default", category=UserWarning):
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        earlier = store.choose("off" if given.no_cache else None)
        try:
            status = given.run(given)
            sys.stdout.flush()
            return status
        except BrokenPipeError:
            # The reader has gone, as `head` does. Python would complain again at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (ModelError, OSError, ImportError) as error:
            _say("error", error)
            return _FAILED
        except KeyboardInterrupt:
            return _INTERRUPTED
        finally:
            store.choose(earlier)
