"""Do a policy's claims depend on their number? Compare models by AIC, and by what they imply.

It was written for the tables of the Wisconsin Local Government Property Insurance Fund (E. W.
Frees, Open Actuarial Textbooks). Both files need PolicyNum and Year, and the claims need Claim.
"""

import argparse
from pathlib import Path

import jax
import pandas as pd

import jaxrisk as rk
from experiments.figures import print_table

MARGINS = rk.NegativeBinomial(1, 0.5), rk.Lognormal(0, 1)
MODELS = {
    "independent": rk.Compound(*MARGINS),
    "flat Frank": rk.Collective(*MARGINS, rk.Frank(1)),
    "flat Frank, flipped": rk.Collective(*MARGINS, rk.Frank(1), flip_count=True),
    "AMH over Clayton, flipped": rk.Collective(
        *MARGINS, rk.AMH(0.5), rk.Clayton(1), flip_count=True
    ),
}
TAIL = rk.TVaR(0.99)


def main(command_line: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("policies", type=Path, help="such as wisconsin_policies.csv")
    parser.add_argument("claims", type=Path, help="such as wisconsin_claims.csv")
    parser.add_argument("--drop-orphans", action="store_true", help="claims that have no policy")
    arguments = parser.parse_args(command_line)
    try:
        tables = [
            pd.read_csv(path, encoding="utf-8-sig")
            for path in (arguments.policies, arguments.claims)
        ]
        orphans = "drop" if arguments.drop_orphans else "raise"
        claims = rk.Claims.from_tables(
            *tables, on=["PolicyNum", "Year"], amount="Claim", orphans=orphans
        )
    except (OSError, ValueError) as error:
        parser.error(str(error).replace("orphans='drop'", "--drop-orphans"))
    print(f"{claims}; {len(tables[1]) - len(claims.amounts)} dropped")

    rows = {}
    for name, model in MODELS.items():
        result = rk.fit(model, claims)
        print(f"\n{name}\n{result}")
        losses = rk.simulate(result.model, jax.random.key(0), 4 * 10**6)
        rows[name] = result.aic, result.model.mean(), TAIL(losses), rk.standard_error(TAIL, losses)
    totals = claims.totals()
    rows["the data"] = None, totals.mean(), TAIL(totals), rk.standard_error(TAIL, totals)
    print_table("One policy", ["AIC", "mean", "TVaR 0.99", "its stderr"], rows, ",.0f")


if __name__ == "__main__":
    main()
