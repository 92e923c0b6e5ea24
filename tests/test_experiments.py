import re
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxrisk as rk
from experiments import (
    bernoulli_extremes,
    claims_capital,
    collective_fits,
    company,
    dependence_matters,
    fire_lines,
    large_simulation,
    ma1_pooling,
    nested_portfolio,
    optimal_reinsurance,
    ruin,
)
from tests.helpers import KEY, close, var_and_tvar

TABLE = "Year,EntityType,Claim\n2001,Town,1000\n2001,City,1000\n2004,City,1000\n2004,City,1000\n"


def run(tmp_path, text):
    (tmp_path / "claims.csv").write_text(text, encoding="utf-8-sig")
    claims_capital.main([str(tmp_path / "claims.csv"), "--figure", str(tmp_path / "plot.png")])


@pytest.mark.slow
def test_claims_capital(tmp_path, capsys):
    run(tmp_path, TABLE.replace(",", ";").replace("Claim", "CLAIM") + ";;\n")
    k = np.arange(30)
    _, tvar = var_and_tvar(1000 * k, stats.poisson(1).pmf(k), 0.99)  # four claims in four years
    rows = capsys.readouterr().out.replace(",", "").split("TVaR 0.99")[1].splitlines()[:3]
    printed = np.array([re.findall(r"\d+", row)[:2] for row in rows], float)
    close(printed[:, 0], tvar * np.array([1, 0.75, 0.25]), 0, 0.5)
    close(printed[:, 1], printed[:, 0], 0.05)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE + "2004,,5\n", "EntityType.*row 5"),
        (TABLE + '2004,City,"1,5"\n', "Claim.*1,5"),
        (TABLE.replace(",", ";") + "2004;City;12.500\n", "decimal mark, got '12.500'"),
        (TABLE + "2004,CITY,5\n", "City.*CITY"),
        (TABLE.replace("Year", "Date"), "no column Year"),
    ],
)
def test_a_bad_table_is_named(tmp_path, capsys, text, message):
    with pytest.raises(SystemExit):
        run(tmp_path, text)
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "options", "shown"),
    [
        (ma1_pooling, ["--periods", "10"], r"TVaR 0.99 +133.1140 +133.1\d+ +13[2-4]"),
        (optimal_reinsurance, ["--steps", "5", "--costs", "0.1"], r"10% +\d,\d{3},\d{3}"),
        (ruin, ["--periods", "3"], r"independent +\d+\.\d+ +0.273"),
        (bernoulli_extremes, [], r"250,001 extreme points: 500.0 to 1,000.0"),
        (nested_portfolio, [], r"Mean\(\) +7.5000 +0.5000"),
        (
            dependence_matters,
            ["--rtol", "1e-3"],
            r"comonotone\n(.*\n){3}VaR\(0.995\) benefit +-?0.0",
        ),
        (large_simulation, ["--paths", "2e5"], r"tail mode\n.*\n100,000 paths.*\n200,000 paths"),
    ],
)
def test_studies(experiment, options, shown, tmp_path, capsys):
    experiment.main([*options, "--figure", str(tmp_path / "plot.png")])
    assert re.search(shown, capsys.readouterr().out)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_best_retention_under_var_is_a_quantile_of_the_loading():
    losses = rk.aggregate(rk.Gamma(3, 1), rk.Grid(1 / 128, 4096))
    found = optimal_reinsurance.best_retention(losses, 0.25, 0.99)
    close(found, stats.gamma(3).ppf(0.25 / 1.25), 1e-3)


ROOT = Path(__file__).parents[1]
EXAMPLES = {
    page.name: "".join(blocks)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL))
}


@pytest.mark.slow
@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_print_what_they_show(page, capsys):
    matplotlib.use("agg")
    exec(EXAMPLES[page], {})
    printed = iter(capsys.readouterr().out.splitlines())
    shown = re.findall(r"^(?:print.*|\))  # (.*)", EXAMPLES[page], re.MULTILINE)
    assert [line for line in shown if line not in printed] == []


@pytest.mark.slow
def test_the_companys_gross_is_its_ceded_and_net(tmp_path, capsys):
    company.main(["--paths", "60000", "--figure", str(tmp_path / "company.png")])
    means = re.findall(r"by class\n.*\n(?:mean|total) +(\S+)", capsys.readouterr().out)
    gross, ceded, net = map(float, means)
    close(ceded + net, gross, 1e-4)
    close(gross, company.gross().mean(), 5e-3)


@pytest.mark.slow
def test_collective_fits(capsys):
    collective_fits.main(["--scenarios", "1", "--replicates", "3"])
    assert re.search(r"coverage\n.*\n.*\nouter.theta +1.5 +1.[3-6]", capsys.readouterr().out)


@pytest.mark.slow
def test_a_fire_lines_draws_lie_around_its_estimates():
    truth = fire_lines.margin(2.0)
    found = rk.fit(truth, truth.sample(KEY, 2000))
    drawn = np.mean([x.cdf([0, 1, 5]) for x in found.sample(KEY, 32)], axis=0)
    close(drawn, found.model.cdf([0, 1, 5]), 0, 2e-3)
    close(drawn, truth.cdf([0, 1, 5]), 0, 0.04)


@pytest.mark.parametrize(
    ("text", "message"),
    [("Day,a\n1,2\n", "no column Date"), ("Date,a\n1980-01-03,\n", "'a'.*missing")],
)
def test_a_bad_table_of_fires_is_named(tmp_path, capsys, text, message):
    (tmp_path / "fires.csv").write_text(text, encoding="utf-8")
    with pytest.raises(SystemExit):
        fire_lines.main([str(tmp_path / "fires.csv")])
    assert re.search(message, capsys.readouterr().err)


@pytest.mark.parametrize(
    "text",
    [
        "Year,EntityType,Claim\n2001,NA,12500\n2002,NA,0.5\n",
        'Year,EntityType,Claim\n2001,NA,"12,500"\n2002,NA,0.5\n',
        "year;entitytype;claim\n2001;NA;12.500\n2002;NA;0,5\n",
    ],
)
def test_claims_as_people_save_them(tmp_path, text):
    (tmp_path / "claims.csv").write_text(text, encoding="utf-8")
    claims = claims_capital.read_claims(tmp_path / "claims.csv")
    assert claims.to_numpy().tolist() == [[2001, "NA", 12500], [2002, "NA", 0.5]]


@pytest.mark.parametrize(
    "text",
    [
        "Date,a,b,total\n19800103,1.5,0,1.5\n19820104,2,3.5,5.5\n19820105,0,1,1\n",
        ",date,a,b\n0,03/01/1980,1.5,0\n1,04/01/1982,2,3.5\n2,05/01/1982,0,1\n",
        "No;Date;a;b;Sum\n1;3.1.1980;1,5;0;1,5\n2;4.1.1982;2;3,5;5,5\n3;5.1.1982;0;1;1\n",
    ],
)
def test_fires_as_people_save_them(tmp_path, text):
    (tmp_path / "fires.csv").write_text(text, encoding="utf-8")
    fires, counts = fire_lines.read(tmp_path / "fires.csv")
    assert fires.to_dict("list") == {"a": [1.5, 2, 0], "b": [0, 3.5, 1]}
    assert counts.tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    "text",
    [
        "sep=;\nYear;EntityType;Claim;Notes, if any\n2001;A;1,5;\n",
        ',,\nYear,EntityType,Claim,"Notes\nif any"\n2001,A,1.5,,\n,,\n',
    ],
)
def test_headers_as_spreadsheets_save_them(tmp_path, text):
    (tmp_path / "claims.csv").write_text(text, encoding="utf-8")
    claims = claims_capital.read_claims(tmp_path / "claims.csv")
    assert claims.to_numpy().tolist() == [[2001, "A", 1.5]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Year,EntityType,Claim\n2020,A,1,234.50\n", "row 1 has more fields"),
        ("Year,EntityType,Claim,claim\n2020,A,1,2\n", "two columns are named 'Claim'"),
        ("", "no column Year"),
    ],
)
def test_claims_that_could_be_misread_are_refused(tmp_path, text, message):
    (tmp_path / "claims.csv").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        claims_capital.read_claims(tmp_path / "claims.csv")


def test_columns_that_are_no_lines(tmp_path):
    random = np.random.default_rng(0)
    fires = pd.DataFrame(random.lognormal(size=(40, 2)), columns=["a", "b"])
    others = {"Date": "1980-01-03", "Policy year": 1979, "ClaimNo": random.permutation(900)[:40]}
    table = fires.assign(Remarks=["", "checked"] * 20, Paid=fires.sum(axis=1).round(2), **others)
    table.to_csv(path := tmp_path / "fires.csv")
    assert list(fire_lines.read(path)[0]) == ["a", "b"]
    table.assign(Region=random.integers(9, size=40)).to_csv(path)
    with pytest.raises(ValueError, match="'Region' has only whole numbers"):
        fire_lines.read(path)
    assert np.allclose(fire_lines.read(path, ["a", "b"])[0], fires)
