"""Adds to models.json the answers of linearmodels' IVGMM. Run it after models.R."""

import json
from pathlib import Path

if __name__ == "__main__":
    import linearmodels
    import pandas as pd

    folder = Path(__file__).parent
    rows, answers = (
        pd.read_csv(folder / "models.csv"),
        json.loads((folder / "models.json").read_text()),
    )
    answers["versions"]["linearmodels"], answers["gmm"] = linearmodels.__version__, {}
    for name, kind, options in [
        ("HC1", "robust", {}),
        ("cluster", "clustered", {"clusters": rows["firm"].to_numpy()}),
        ("newey_west", "kernel", {"bandwidth": 3}),
    ]:
        model = linearmodels.IVGMM.from_formula(
            "y ~ 1 + x + [d1 + d2 ~ z1 + z2 + z3]", rows, weight_type=kind, **options
        )
        fit = model.fit(cov_type=kind, debiased=True, **options)
        table = {"estimate": list(fit.params), "std_error": list(fit.std_errors)}
        answers["gmm"][name] = {"table": table, "j": fit.j_stat.stat}
    (folder / "models.json").write_text(json.dumps(answers) + "\n")
