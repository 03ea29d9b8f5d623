"""Many outcomes beside a loop over lmerTest: python benchmarks/outcomes.py

300 rows of 60 subjects, with 5% of each outcome missing. Each time runs from the frame to the
table of Satterthwaite tests. R's is that of 100 outcomes, scaled.
"""

import json
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
from common import describe_machine, in_new_process, peak_megabytes, show, timed

import mlmm_jax as mlmm

OUTCOMES, OUTCOMES_IN_R = 20_000, 100
LOOP = """
suppressMessages(library(lmerTest)); given <- commandArgs(TRUE); data <- read.csv(given[1])
one <- function(name) coef(summary(lmer(as.formula(paste(name, given[2])), data)))
names <- grep("^y", names(data), value = TRUE); invisible(suppressMessages(one(names[1])))
cat(system.time(suppressMessages(suppressWarnings(lapply(names, one))))[["elapsed"]])
"""


def study(count):
    rng, (who, day) = np.random.default_rng(1), np.divmod(np.arange(300), 5)
    y = rng.normal(size=(count, 60))[:, who] + 0.3 * rng.normal(size=(count, 60))[:, who] * day
    y += rng.normal(size=y.shape)
    y[rng.random(y.shape) < 0.05] = np.nan
    return pd.DataFrame({"id": who, "day": day, "arm": who % 2}), pd.DataFrame(y.T).add_prefix("y")


def ours(formula):
    def call(df="satterthwaite"):
        fits = mlmm.fit_each(formula, data, outcomes, progress=False)
        assert fits.converged.all()
        return fits.coefficients(df)

    data, outcomes = study(OUTCOMES)
    found = {"first": timed(call)[0], "repeated": timed(call, 3)[0]}
    found |= {"Kenward-Roger": timed(lambda: call("kenward-roger"))[0], "peak MB": peak_megabytes()}
    data, outcomes = study(10 * OUTCOMES)
    return found | {"ten times as many": timed(call)[0]}


def in_r(formula):
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        pd.concat(study(OUTCOMES_IN_R), axis=1).to_csv(file.name, index=False)
        seconds = float(subprocess.check_output(["Rscript", "-e", LOOP, file.name, formula]))
    return seconds * OUTCOMES / OUTCOMES_IN_R


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(ours(sys.argv[1])))
        sys.exit()
    describe_machine()
    rows = []
    for formula in ("~ arm * day + (1 | id)", "~ arm * day + (day | id)"):
        found, peer = in_new_process("outcomes.py", formula), in_r(formula)
        speed = {"speed-up": peer / found["repeated"], "with compiling": peer / found["first"]}
        rows.append({"formula": formula, "lmerTest": peer, **found, **speed})
    show(f"Seconds for {OUTCOMES:,} outcomes", rows)
