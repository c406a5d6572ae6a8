"""The benchmark runs, and its summaries count what the manual says that they count."""

import json
import re

import pytest

from benchmarks import contests
from benchmarks.compare import Entry, Options, compare, cores
from benchmarks.report import Comparison
from benchmarks.samplers import KINETIC, NUTPIE, NUTPIE_LOW_RANK
from tests.test_docs import python

pytestmark = pytest.mark.slow


def test_benchmark_reports_scores_and_caps(tmp_path):
    command = [
        "-m",
        "benchmarks",
        "--quick",
        "--models",
        "pima",
        "--output",
        tmp_path,
        "--samplers",
    ]
    text = python(*command, "sample Kinetic", "sample MALA", cwd=tmp_path)
    assert re.search(r"ESS per 1,000 gradients\n\n.*\n.*\n\| pima \| \d[\d.]* \| \d", text)
    assert (tmp_path / "scores.png").exists()
    assert "| pima | capped |" in python(*command, "sample MALA", "--cap", "0.001", cwd=tmp_path)


@pytest.mark.slow(pymc=5)
def test_jobs_keep_the_order_of_the_plan_and_each_models_cap(tmp_path):
    plan = {"pima": Entry([KINETIC], allowance=1e6), "funnel centred": Entry([KINETIC])}
    options = Options(seeds=1, cap=0.001, patience=0, posteriordb=None, jobs=min(2, len(cores())))
    records = compare(plan, options, log := tmp_path / "runs.jsonl")
    assert [(x["model"], x["status"]) for x in records] == [
        *zip(plan, ["done", "capped"], strict=True)
    ]
    assert sorted(map(json.dumps, records)) == sorted(log.read_text().splitlines())


def record(model, sampler, score, *r_hats):
    figures = dict.fromkeys(["score", "seconds", "wait", "ess_per_gradient", "ess", "error"], score)
    runs = [figures | {"r_hat": r_hat} for r_hat in r_hats]
    return {
        "model": model,
        "sampler": sampler,
        "status": "done" if runs else "capped",
        "runs": runs,
    }


def test_a_summary_counts_only_models_where_the_peer_converged(tmp_path):
    names = ["articles", "wine", "chicks", "huron"]
    records = [
        *[record(name, KINETIC, 800, 1.0) for name in names],
        record("articles", NUTPIE, 100, 1.0, 1.005),
        record("wine", NUTPIE, 10, 1.0),
        record("wine", NUTPIE_LOW_RANK, 400, 1.02),  # the peer keeps its higher score
        record("chicks", NUTPIE, 1, 1.0, 1.02),
        record("huron", NUTPIE, 0),
    ]
    text = contests.report(Comparison(records), {"everyday": names}, tmp_path / "scores.png")
    assert "geometric mean 4 over 2, lowest 2 (wine). Left out: chicks, huron." in text
