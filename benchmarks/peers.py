"""State our models for the other packages, and time those. Stacking the data is not timed."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import HERE, timed

CAP_SECONDS = 600


def stack(model, data, slopes, groups):
    """A row for each response value, with every response's columns zero in the others' rows."""
    pieces, fixed, random = [], [], []
    for at, (columns, y) in enumerate(zip(model.design(data).values(), model.y.T, strict=True)):
        x = columns.set_axis([f"x{at}_{place}" for place in range(columns.shape[1])], axis=1)
        z = {f"z{at}_{name}": data.get(name, 1.0) for name in ["level", *slopes]}
        pieces.append(x.assign(**z, **data[groups], y=y, response=f"r{at}").dropna(subset="y"))
        fixed, random = fixed + list(x), random + list(z)
    fixed, random = (" + ".join(["0", *names]) for names in (fixed, random))
    bars = " + ".join(f"({random} | {group})" for group in groups)
    job = {"formula": f"y ~ {fixed} + {bars}", "fixed": f"y ~ {fixed}", "random": f"~ {random}"}
    return pd.concat(pieces).fillna(0), job | {"group": groups[0], "groups": groups}


def in_r(package, frames, job, bootstrap=0):
    """The seconds and the deviance of each frame's fit. At the cap, the deviance is NaN."""
    with tempfile.TemporaryDirectory() as folder:
        files = [str(Path(folder) / f"{at}.csv") for at in range(len(frames))]
        for frame, file in zip(frames, files, strict=True):
            frame.to_csv(file, index=False)
        job = json.dumps(job | {"package": package, "files": files, "bootstrap": bootstrap})
        command = ["Rscript", HERE / "peers.R", job]
        try:
            done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=CAP_SECONDS)
        except subprocess.TimeoutExpired:
            return np.array([CAP_SECONDS]), np.array([np.nan])
    found = json.loads(done.stdout.splitlines()[-1])
    return np.array(found["seconds"]), np.array(found["deviance"], dtype=float)


if __name__ == "__main__":
    # mixedlm-rs needs a Python of its own: peers.py ARRAYS.npz FIXED RANDOM GROUP REPEATS
    import mixedlm_rs

    path, fixed, random, group, repeats = sys.argv[1:]
    data = pd.DataFrame(dict(np.load(path)))

    def call():
        model = mixedlm_rs.mixedlm(fixed, data, groups=data[group], re_formula=random)
        fit = model.fit(reml=False)
        return fit.fe_params, fit.bse_fe, fit.llf

    call()
    seconds, (_, _, loglik) = timed(call, int(repeats))
    print(json.dumps({"seconds": seconds, "deviance": -2 * float(loglik)}))
