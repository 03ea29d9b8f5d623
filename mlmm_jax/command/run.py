"""The `mlmm` command. Results go to standard output, and messages to standard error."""

import argparse
import codecs
import csv
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import pandas as pd

import mlmm_jax as mlmm
from mlmm_jax._errors import ModelError, listing
from mlmm_jax.command.flags import make_parser
from mlmm_jax.data.cells import Needs
from mlmm_jax.data.read import frame_for
from mlmm_jax.design.options import Options
from mlmm_jax.design.outcomes import with_stand_in
from mlmm_jax.design.statement import needs_of
from mlmm_jax.formula.terms import parse_formulas
from mlmm_jax.report.plain import as_plain, as_rows
from mlmm_jax.runtime import store
from mlmm_jax.storage.write import table_writer, to_csv, write_whole

_DEMO = ["log(bili) ~ day + sex + (day | id)", "albumin ~ day + age + (day | id)"]
_ANY_OUTCOME = "each.outcome"
_FAILED, _NOT_CONVERGED, _INTERRUPTED = 1, 3, 130


# Messages name Python's arguments. These are the flags that stand for them.
_FLAGS = {
    r"pass random=False": "pass --population",
    r"random=False": "--population",
    r"reml=True": "REML, without --ml",
    r"([Ss]et) `(encoding|decimal|sheet|separator)`": r"\1 --\2",
    r"\b(residual)_(by)\b": r"--\1-\2",
    r"\b(log)_(sigma)=": r"--\1-\2 ",
    r"\bmax_iterations\b": "--max-iterations",
    r"\b(df|optimizer|repeated|residual|starts|weights)=": r"--\1 ",
}


def _read(path: str, given: argparse.Namespace, needs: Needs) -> pd.DataFrame:
    options = {name: getattr(given, name) for name in ("encoding", "separator", "decimal", "sheet")}
    return frame_for(path, needs, **options)


def _table_output(given: argparse.Namespace) -> Callable[[pd.DataFrame], object]:
    if getattr(given, "json", False) and not given.output:
        return lambda table: print(json.dumps(as_rows(table), indent=2))
    return table_writer(given.output) if given.output else lambda x: sys.stdout.write(to_csv(x))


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


def _figure_output(path: str | None) -> Callable[[Callable[[], Any]], None]:
    """What draws and saves a figure, if one is wanted. It refuses a format before any work."""
    if not path:
        return lambda draw: None
    os.environ["MPLBACKEND"] = "agg"
    from mlmm_jax.report.figures import Figure

    if (
        picture := Path(path).suffix.lower().lstrip(".")
    ) not in Figure().canvas.get_supported_filetypes():
        raise ModelError(f"Cannot draw {path!r}: end its name in .png, .pdf or .svg.")

    def save(draw: Callable[[], Figure]) -> None:
        draw().savefig(buffer := io.BytesIO(), format=picture, dpi=130)
        write_whole(path, buffer.getvalue())

    return save


def _load(path: str) -> mlmm.Fit:
    fit = mlmm.load(path)
    if not fit.converged:
        warnings.warn("The saved fit did not converge.", mlmm.ConvergenceWarning, stacklevel=1)
    return fit


def _listed(flag: str, texts: list[str]) -> dict[str, list[str]]:
    """From NAME=A,B. A value with a comma goes in quotes, as in a CSV file."""
    found: dict[str, list[str]] = {}
    for name, sign, values in (text.partition("=") for text in texts):
        if not (name and sign and values):
            raise ModelError(f"Write {flag} as NAME=VALUE or NAME=VALUE,VALUE.")
        found.setdefault(name, []).extend(next(csv.reader([values], skipinitialspace=True)))
    return found


def _means(given: argparse.Namespace) -> int:
    _check_outputs([given.output, given.plot], [given.saved])
    output, figure, fit = _table_output(given), _figure_output(given.plot), _load(given.saved)
    factors = given.columns + given.factors
    options = {x: getattr(given, x) for x in ("by", "slope", "weights", "scale", "df", "level")}
    options["at"] = _listed("--at", given.at)
    if given.contrast and given.kind:
        raise ModelError("Give --kind or --contrast, not both.")
    kind = given.kind or _listed("--contrast", given.contrast or [])
    if kind or given.adjust or given.reference or given.joint:
        options |= {x: getattr(given, x) for x in ("adjust", "reference", "joint")}
        table = fit.contrasts(
            factors, kind=kind or ("reference" if given.reference else "pairwise"), **options
        )
    else:
        table = fit.means(factors, **options)
    shared = {
        name: value
        for name, value in options.items()
        if name not in ("adjust", "reference", "joint")
    }
    figure(lambda: fit.plot.means(factors, **shared))
    output(table.reset_index(allow_duplicates=True))
    return 0


def _demo(given: argparse.Namespace) -> int:
    print("Bilirubin and albumin in the Mayo Clinic's liver study (pbcseq)\n", flush=True)
    print(mlmm.fit(_DEMO, mlmm.datasets.load("pbcseq")))
    return 0


def _options(given: argparse.Namespace, formulas: list[str]) -> Options:
    weights = _weights(given.weights, [formula.name for formula in parse_formulas(formulas)])
    rest = given.residual_by, weights, given.repeated, given.log_sigma
    return Options(not given.ml, given.random, given.residual, *rest)


def _fit_each(given: argparse.Namespace) -> int:
    if given.save or given.plot or given.starts != 1:
        raise ModelError("--each writes one table, and takes no --save, --plot or --starts.")
    output, (formulas, _) = _table_output(given), with_stand_in(given.formula, _ANY_OUTCOME)
    needs = needs_of(formulas, options := _options(given, formulas))
    frame = _read(given.file, given, needs._replace(pattern=given.each))
    names = [x for x in frame if fnmatchcase(str(x), given.each) and x not in (needs.names or ())]
    if not names:
        raise ModelError(
            f"No column outside the model matches {given.each!r}. There are {listing(frame, 12)}."
        )
    settings = {"optimizer": given.optimizer, "max_iterations": given.max_iterations}
    fits = mlmm.fit_each(given.formula, frame, names, **options._asdict(), **settings)
    table = fits.coefficients(given.df).reset_index()
    output(table.assign(reason=table.outcome.map(dict(zip(names, fits.reasons, strict=True)))))
    return 0


def _fit(given: argparse.Namespace) -> int:
    _check_outputs([given.save, given.plot, given.output], [given.file])
    if given.each:
        return _fit_each(given)
    output, figure = _table_output(given), _figure_output(given.plot)
    options = _options(given, given.formula)
    fit = mlmm.fit(
        given.formula,
        _read(given.file, given, needs_of(given.formula, options)),
        **options._asdict(),
        **{x: getattr(given, x) for x in ("optimizer", "starts", "seed", "max_iterations")},
    )
    if given.save:
        fit.save(given.save)
    if given.output:
        output(fit.coefficients(given.df).reset_index())
    figure(lambda: fit.plot.residuals())
    print(
        json.dumps(as_plain(fit._overview(given.df)), indent=2)
        if given.json
        else fit.summary(given.df)
    )
    return 0 if fit.converged else _NOT_CONVERGED


def _predict(given: argparse.Namespace) -> int:
    _check_outputs([given.output], [given.saved, given.file, given.history])
    output, fit = _table_output(given), _load(given.saved)
    history = _read(given.history, given, fit._design.needs) if given.history else None
    frame = _read(given.file, given, fit._design.needs)
    table = fit.predict(frame, not given.population, history, given.interval, given.level)
    if given.interval:
        table.columns = [f"{response} {part}" for response, part in table.columns]
    output(table)
    return 0


_COMMANDS = {"demo": _demo, "fit": _fit, "predict": _predict, "means": _means}


def _say(kind: str, message: object) -> None:
    text = " ".join(str(message).splitlines())
    for argument, flag in _FLAGS.items():
        text = re.sub(argument, flag, text)
    print(f"mlmm: {kind}: {text}", file=sys.stderr)


def _speak_utf8() -> None:
    """Redirected output is a file of ours, and an ASCII locale is one that was never set."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            kept = stream.isatty() and codecs.lookup(stream.encoding).name != "ascii"
            stream.reconfigure(encoding=None if kept else "utf-8", errors="backslashreplace")


def _as_typed(text: str) -> str:
    """Under an ASCII locale, Python leaves the bytes of other letters undecoded."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit status."""
    given = make_parser().parse_args(arguments)
    for name, value in vars(given).items():
        if value and name not in ("file", "saved", "history", "save", "plot", "output"):
            if isinstance(value, str):
                setattr(given, name, _as_typed(value))
            elif isinstance(value, list):
                setattr(given, name, list(map(_as_typed, value)))
    _speak_utf8()
    with warnings.catch_warnings(action="default", category=UserWarning):
        warnings.showwarning = lambda message, *_, **__: _say("warning", message)
        earlier = store.choose("off" if given.no_cache else None)
        try:
            status = _COMMANDS[given.command](given)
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
