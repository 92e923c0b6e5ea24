import json
import pickle
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from tests.helpers import close
from tests.storage import things

VERSION_1 = Path(__file__).with_name("version_1")
TAIL = rk.TVaR(0.75)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "kept.jaxrisk"


def again(x, file):
    rk.save(x, file)
    return rk.load(file)


@pytest.mark.parametrize("name", ["laws", "models", "measures", "reinsured"])
def test_objects_come_back_to_the_last_bit(name, file):
    objects = getattr(things, name)()
    for loaded in again(objects, file), rk.load(VERSION_1 / f"{name}.jaxrisk"):
        assert eqx.tree_equal(loaded, objects)


@pytest.mark.slow
def test_laws_with_no_constructor_of_their_own(file):
    for loaded in again(things.derived(), file), rk.load(VERSION_1 / "derived.jaxrisk"):
        close([law.mean() for law in loaded], [24, 6, np.sqrt(np.pi / 2)], 1e-7)


@pytest.mark.slow
def test_results_come_back_whole(file):
    results = things.results()
    for loaded in again(results, file), rk.load(VERSION_1 / "results.jaxrisk"):
        fit = loaded.pop("fit")
        assert repr(fit) == repr(results["fit"])
        close(fit.standard_error(lambda law: law.mean()), 4 / 8**0.5, 1e-5)
        for name, losses in loaded.items():
            assert losses.lines == results[name].lines
            close(rk.allocate(TAIL, losses), rk.allocate(TAIL, results[name]), 1e-12)
            close(losses.var(), results[name].var(), 1e-12)
        for name in "simulate", "tail", "scenarios":
            errors = [
                rk.standard_error(rk.Mean(), x[name], by_line=True) for x in (loaded, results)
            ]
            close(*errors, 1e-10)
        rest, whole = (
            rk.simulate(things.BOOK, jax.random.key(1), 1000 - k, start=k) for k in (100, 0)
        )
        close(loaded["simulate"].merge(rest).parts, whole.parts, 1e-12)


def test_kept_fits_predict_and_compare():
    kept, fresh = rk.load(VERSION_1 / "fits.jaxrisk"), things.fits()
    close(kept[0].predict({"zone": ["B", "A"]}), [6, 2], 1e-7)
    assert kept[1].method == "ranks"
    for pair in zip(kept, fresh, strict=True):
        close(rk.compare(pair).to_pandas()["delta_aic"], 0, 0, 1e-9)


@pytest.mark.slow
def test_a_loaded_fit_of_a_correlation_matrix_has_its_errors(file):
    copula = rk.Gaussian([[1, 0.5, 0.2], [0.5, 1, 0.1], [0.2, 0.1, 1]])
    fit = again(rk.fit(copula, copula.sample(jax.random.key(0), 300)), file)
    close(fit.standard_error(lambda copula: copula.corr[2, 0]), fit.stderr["corr.0.2"])


@pytest.mark.slow
def test_frames():
    results = things.results()
    fitted, table = results["fit"].to_pandas(), results["scenarios"].to_pandas()
    assert fitted["status"].to_dict() == {"rate": "estimated", "shape": "fixed"}
    close(fitted.loc["rate", ["estimate", "stderr"]], [0.5, 0.5 / 8**0.5], 1e-5)
    assert list(table) == ["value", "prob", "line 0", "line 1"]
    close(table, [[-4, 0.25, -1.25, 0.25], [3, 0.5, 0.75, 0.75], [13, 0.25, 1, 2.25]])


def rewritten(file, change=lambda manifest: None, array=lambda data: data, **options):
    with zipfile.ZipFile(file) as archive:
        entries = {name: archive.read(name) for name in archive.namelist()}
    manifest = json.loads(entries.pop("jaxrisk.json"))
    change(manifest)
    with zipfile.ZipFile(file, "w", **options) as archive:
        archive.writestr("jaxrisk.json", json.dumps(manifest))
        for name, data in entries.items():
            archive.writestr(name, array(data))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda file: file.write_bytes(b""), "cut short"),
        (lambda file: file.write_bytes(file.read_bytes()[:-1]), "cut short"),
        (lambda file: file.write_bytes(file.read_bytes() + bytes(10**6)), "added"),
        (lambda file: file.write_bytes(pickle.dumps(rk.Poisson(1))), "not a file that jaxrisk"),
        (lambda file: rewritten(file, lambda x: x.update(version=2)), "version 2.*newer"),
        (lambda file: rewritten(file, compression=zipfile.ZIP_DEFLATED), "compressed"),
        (lambda file: rewritten(file, lambda x: x["content"].update(kind="save")), "not know"),
        (lambda file: rewritten(file, lambda x: x["content"].pop("arguments")), "unknown form"),
        (
            lambda file: rewritten(
                file, array=lambda x: x.replace(b"(2,), }" + b" " * 12, b"(2000000000000,), }")
            ),
            "oversized",
        ),
    ],
)
def test_a_bad_file_is_named(spoil, cause, file):
    rk.save(rk.Discrete([1, 2], [0.5, 0.5]), file)
    spoil(file)
    with pytest.raises(ValueError, match=f"kept.jaxrisk.*{cause}"):
        rk.load(file)


def test_no_changed_byte_changes_the_answer(file):
    law = rk.Discrete([1, 2], [0.25, 0.75])
    rk.save(law, file)
    content, outcomes = file.read_bytes(), set()
    for place in range(len(content)):
        file.write_bytes(content[:place] + bytes([content[place] ^ 4]) + content[place + 1 :])
        try:
            outcomes.add(repr(rk.load(file)))
        except ValueError as error:
            outcomes.add(file.name in str(error))
    assert outcomes == {repr(law), True}


@pytest.mark.parametrize(
    ("thing", "cause"),
    [
        (lambda: rk.Distortion(jnp.sqrt), "never a function"),
        (lambda: rk.Portfolio({frozenset("a"): rk.Poisson(1)}), "frozenset"),
        (lambda: jax.vmap(rk.Poisson)(jnp.ones(2)), "could not be loaded"),
    ],
)
def test_what_cannot_be_saved_leaves_the_old_file(thing, cause, file):
    rk.save(rk.Poisson(1), file)
    with pytest.raises((TypeError, ValueError), match=cause):
        rk.save(thing(), file)
    assert rk.load(file) == rk.Poisson(1)
    assert list(file.parent.iterdir()) == [file]


def test_a_custom_law_needs_its_class_as_it_was(file):
    rk.save(things.Rayleigh(2), file)
    rewritten(file, lambda x: x["content"]["arguments"]["fields"]["dict"][0].__setitem__(1, 2.1))
    with pytest.raises(ValueError, match="other fields or formulas"):
        rk.load(file)
    rewritten(file, lambda x: x["content"]["arguments"].update(name="Rice"))
    with pytest.raises(ValueError, match=r"Rice.*define or import"):
        rk.load(file)
