"""What is traced, what is compiled, and what is shared."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrisk as rk
from jaxrisk.programs import release, remembered, staging
from jaxrisk.programs.tapes.interpreter import Interpreter
from tests.helpers import KEY, close, counting_compiles, counting_traces
from tests.random_models import Builder


@pytest.fixture(autouse=True)
def _nothing_built(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    staging._keeper.release()


def stages(names):
    return [name.rpartition(".")[2] for name in names if name.startswith("jaxrisk.")]


@pytest.mark.slow
def test_a_small_stage_is_compiled_once_it_has_been_run_often():
    square, x = staging.stage(lambda x: x * x), np.arange(3e4)
    with counting_compiles() as compiled:
        close(square(x), x**2)
        assert not compiled
        for _ in range(3000):
            result = square(x)
    assert len(compiled) == 1
    close(result, x**2)


def test_heavy_and_unknown_steps_are_compiled_at_once():
    with counting_compiles() as compiled:
        close(staging.stage(lambda n: jnp.sin(jnp.arange(1e7) * n).max())(1.0), 1)
        close(staging.stage(lambda x: jnp.linalg.svdvals(x))(np.diag([2.0, 3])), [3, 2])
    assert len([name for name in compiled if "program" in name]) >= 2


def test_callers_share_the_program_of_a_stage():
    shared, x = staging.compiled_stage(lambda x: x + 2), np.arange(3.0)
    with counting_compiles() as compiled:
        close(staging.stage(lambda x: 3 * shared(x))(x), [6, 9, 12])
        close(staging.stage(lambda x: shared(shared(-x)))(x), [4, 3, 2])
    assert len(compiled) == 1


def test_stages_compose_under_every_transformation():
    inner = staging.stage(lambda x, power: x**power)
    outer = staging.stage(lambda x: inner(x, 3) + inner(x, 2))
    close(jax.jit(jax.vmap(jax.grad(outer)))(np.array([1.0, 2.0])), [5, 16])
    close(jax.hessian(outer)(2.0), 14)


def test_another_model_reuses_the_stages_that_it_has_in_common(monkeypatch):
    rk.TVaR(0.99)(rk.aggregate(rk.Compound(rk.Poisson(3), rk.Gamma(2, 1))))
    monkeypatch.setattr(rk.Gamma, "_split", None)
    monkeypatch.setattr("jaxrisk.lattice.tabulate._beyond", None)
    with counting_traces() as traced:
        rk.TVaR(0.9)(rk.aggregate(rk.Compound(rk.NegativeBinomial(3, 0.5), rk.Gamma(2, 1))))
    assert stages(traced) == ["count_claims", "_mean", "_trial_table"]


@pytest.mark.slow
def test_a_study_under_a_copula_builds_its_tables_once_and_compiles_nothing(monkeypatch):
    book = rk.Portfolio([rk.Binomial(5, p) for p in (0.1, 0.3)], rk.Archimedean(rk.Gumbel(2), 2))
    monkeypatch.setattr("jaxrisk.lattice.tabulate.bound_mass_beyond", None)
    monkeypatch.setattr("jaxrisk.lattice.tabulate._atoms", None)
    with counting_compiles() as compiled:
        losses, cov = rk.aggregate(book), book.cov()
        monkeypatch.setattr(rk.Archimedean, "_mixture", None)
        monkeypatch.setattr("jaxrisk.models.portfolio.moments._rules", None)
        rk.allocate(rk.VaR(0.9), losses)
        monkeypatch.setattr("jaxrisk.lattice.tabulate._of_form", None)
        monkeypatch.setattr("jaxrisk.copulas.frailty.averages.Average.of", None)
        close(losses.layer(1).parts.sum(axis=0), losses.layer(1).means())
        close(losses.scaled(2).parts, 2 * losses.parts)
        for measure in rk.TVaR(0.9), rk.Cantelli(0.9), rk.EVaR(0.9):
            close(rk.allocate(measure, losses).sum(), measure(losses))
        monkeypatch.setattr("jaxrisk.risk.entropic._searched", None)
        close(rk.EVaR(0.9)(losses), rk.allocate(rk.EVaR(0.9), losses).sum())
        close(rk.allocate(rk.StdDev(), losses), cov.sum(axis=1) / cov.sum() ** 0.5)
    assert not [name for name in compiled if "program" in name]


@pytest.mark.slow
def test_tables_do_not_keep_their_model_alive():
    book = rk.Portfolio([rk.Binomial(5, p) for p in (0.1, 0.3)], rk.Archimedean(rk.Gumbel(2), 2))
    rk.StdDev()(book)
    reference = weakref.ref(book)
    del book
    gc.collect()
    assert reference() is None


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_a_law_with_a_remembered_tilt_may_be_freed_under_jit():
    laws = [rk.Gamma(2, 1)]
    assert rk.EVaR(0.9)(laws[0]) == rk.EVaR(0.9)(laws[0])
    jax.make_jaxpr(lambda x: laws.clear() or x)(1.0)


def test_what_is_remembered_is_built_once_unless_a_users_function_may_have_changed():
    built = []
    table = remembered(lambda model: built.append(model))
    law, users = rk.Gamma(2, 1), rk.Distortion(lambda v: v**0.5)
    for model in law, law, users, users:
        table(model)
    assert built == [law, users, users]


def gammas(n):
    return [rk.Gamma(2 + i, 1) for i in range(n)]


def mixed(laws):
    return rk.Mixture(laws, np.full(len(laws), 1 / len(laws)))


def groups(n):
    children = [rk.Archimedean(rk.AMH(0.3 + i / 100), [2 * i, 2 * i + 1]) for i in range(n)]
    return rk.Archimedean(rk.AMH(0.2), children)


def total(model):
    return rk.aggregate(model, rk.Grid(1, 64)).probs


LISTS = {
    "mixed claims": (lambda n: rk.Compound(rk.Poisson(1), mixed(gammas(n))), total),
    "mixed draws": (lambda n: mixed(gammas(n)), lambda law: law.sample(KEY, 8)),
    "mixed quantiles": (lambda n: mixed(gammas(n)), lambda law: (law.ppf(0.5), law.pdf(1))),
    "a layer of a mixture": (lambda n: rk.Layer(mixed(gammas(n)), 1, 5), lambda law: law.var()),
    "mixed counts": (lambda n: mixed([rk.Poisson(i) for i in range(n)]), lambda law: law.pgf(0.5)),
    "lines": (lambda n: rk.Portfolio(gammas(n)), total),
    "claims by period": (lambda n: rk.Compound(rk.PoissonMA1(1, 0.5, n), gammas(n)), total),
    "sub-copulas": (groups, lambda copula: (copula.tau(), copula.sample(KEY, 8))),
}


@pytest.mark.parametrize("name", LISTS)
def test_a_program_does_not_grow_with_its_like_parts(name):
    def equations(jaxpr):
        inner = jax.extend.core.subjaxprs(getattr(jaxpr, "jaxpr", jaxpr))
        # These mark each leaf, and compile to nothing.
        free = "stop_gradient", "custom_jvp_call", "remat2", "checkpoint"
        return sum(x.primitive.name not in free for x in jaxpr.eqns) + sum(map(equations, inner))

    build, job = LISTS[name]
    few, many = (equations(jax.jit(job).trace(build(n)).jaxpr) for n in (5, 45))
    assert many <= few + 10


def test_a_fault_in_numpy_leaves_the_program_to_xla(monkeypatch):
    monkeypatch.setattr(Interpreter, "__call__", lambda *_: [np.zeros(5)])
    close(staging.stage(lambda x: x + 1)(np.ones(2)), [2, 2])


@pytest.mark.slow
@pytest.mark.skipif(not release.count_maps(), reason="only Linux lists a process's maps")
@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["eager", "under jit"])
def test_old_programs_are_released(monkeypatch, run):
    monkeypatch.setattr(release, "MOST_MAPS", 20)
    monkeypatch.setattr(release, "_PAUSE", 0)
    monkeypatch.setattr(staging._keeper, "_next_look", 0)
    monkeypatch.setattr(staging._keeper, "_maps", 0)  # whatever an earlier release left
    function, counts = run(staging.compiled_stage(lambda x: jnp.cumsum(x * x))), []
    for n in range(1, 30):
        close(function(np.ones(n))[-1:].item(), n)
        counts.append(release.count_maps())
    assert np.diff(counts).min() < 0
    assert counts[-1] - counts[4] < 60


@pytest.mark.parametrize("broken", ["translation._translated", "interpreter.Interpreter.__call__"])
def test_any_error_on_the_way_to_numpy_leaves_a_stage_to_xla(monkeypatch, broken):
    monkeypatch.setattr(f"jaxrisk.programs.tapes.{broken}", lambda *_: {}["renamed"])
    close(staging.stage(lambda x: jnp.cumsum(x) + 7)(np.arange(3.0)), [7, 8, 10])


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_the_interpreter_changes_no_answer(monkeypatch, seed):
    def figures():
        build = Builder(seed)
        lines = [rk.Compound(build.count(), build.severity()), build.severity()]
        book = rk.Portfolio(lines, build.copula(2)([0, 1]) if seed else None)
        losses = rk.aggregate(book, rk.Grid(1 / 16, 2048))
        return [book.std(), rk.VaR(0.9)(losses), *rk.allocate(rk.TVaR(0.99), losses)]

    interpreted = figures()
    staging._keeper.release()
    monkeypatch.setenv("JAXRISK_INTERPRETER", "0")
    monkeypatch.setattr(Interpreter, "__call__", lambda *_: pytest.fail("NumPy ran a program"))
    close(figures(), interpreted, 1e-9)
    staging._keeper.release()
