"""Every rule compiles for real GPUs, into code that touches each buffer once and spills nothing."""

import json
import os

import pytest

from tests.helpers import ROOT, python

pytest.importorskip("triton")

BYTES_PER_WEIGHT = {
    "SGLD": 12,
    "SGHMC, Euler": 20,
    "SGNHT": 20,
    "SGRLD": 16,
    "SGRHMC": 24,
    "SGRHMC, given metric": 28,
    "SGHMC, all three": 26,  # bfloat16 with its error, a prior mean and tuned steps
}
# Disassembling takes as long as compiling, and only counts the instructions, which nothing limits.
REPORT = """
import subprocess, types
from experiments.benchmarks import triton_report

def run(command, **options):
    return subprocess.run([word for word in command if word != "-sass"], **options)

triton_report.subprocess = types.SimpleNamespace(run=run)
triton_report.main()
"""


def test_every_rule_compiles_for_sm_80_and_sm_90():
    environment = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    command = "-c", REPORT, "--json", *BYTES_PER_WEIGHT
    report = json.loads(python(*command, env=environment, cwd=ROOT).stdout)
    compiled = set()
    for name, expected in BYTES_PER_WEIGHT.items():
        assert list(report[name]) == ["80", "90"]
        for kernels in report[name].values():
            compiled |= {kernel["kernel"] for kernel in kernels}
            assert not any(kernel["spilled"] for kernel in kernels)
            assert 0 < kernels[-1]["registers"] <= 80
            assert expected <= kernels[-1]["bytes"] < 1.02 * expected
    assert compiled == {"update", "measure", "track_squares", "add_up"}
    for name in "SGLD", "SGHMC, Euler", "SGNHT":
        assert report[name]["80"][-1]["traffic"] <= 1.1
