"""Read a million rows, beside pandas.read_csv: python benchmarks/reading.py

Each read is in a new process. Memory is the peak's rise over that after the imports.
"""

import json
import sys
import tempfile

import numpy as np
import pandas as pd
from common import in_new_process, peak_megabytes, show, timed

import mlmm_jax as mlmm

READERS = {"pandas": pd.read_csv, "ours": mlmm.read_table}


def files():
    data = mlmm.datasets.growth(10**6, 10**5, 1)
    yield "short numbers", data
    yield (
        "17-digit numbers",
        pd.DataFrame(np.random.default_rng(0).normal(size=(10**6, 5))).add_prefix("x"),
    )
    labels = {"id": data.id.map("{:06}".format), "sex": np.where(data.sex, "male", "female")}
    yield "labels and gaps", data.assign(**labels, height=data.height.where(data.age > 20))


if __name__ == "__main__":
    if sys.argv[1:]:
        before = peak_megabytes()
        seconds, _ = timed(lambda: READERS[sys.argv[1]](sys.argv[2]))
        print(json.dumps([seconds, peak_megabytes() - before]))
    else:
        rows = []
        for name, frame in files():
            with tempfile.NamedTemporaryFile(suffix=".csv") as file:
                frame.to_csv(file.name, index=False)
                theirs, ours = (
                    np.array(in_new_process("reading.py", x, file.name)) for x in READERS
                )
            values = [name, *theirs, *ours, *(ours / theirs)]
            columns = [
                "file",
                "pandas s",
                "pandas MB",
                "our s",
                "our MB",
                "time ratio",
                "memory ratio",
            ]
            rows.append(dict(zip(columns, values, strict=True)))
        show("A million rows", rows, 3)
