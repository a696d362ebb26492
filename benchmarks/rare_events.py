"""The calls of `importance=True` beside those of OpenTURNS' subset sampling, on otbenchmark's 26 reliability problems.

Subset sampling runs with its default settings and 10,000 samples a step. Its calls are then scaled to our realised
error, by the law that an error falls as the inverse root of the calls. Both methods see the model as a black box.

otbenchmark asks for NumPy 1, which JAX cannot use, but it runs with NumPy 2: `pip install --no-deps otbenchmark`.
"""

import sys
from typing import NamedTuple

import jax
import numpy as np
import openturns as ot
from scipy import stats

import jaxmlmc as ml
from benchmarks.common import QUICK, row

RTOL = 0.1
SEEDS, PEER_SEEDS, SAMPLES_PER_STEP = (2, 2, 1000) if QUICK else (10, 20, 10_000)
RARE, COMMON = 1e-4, 1e-2
BUDGET = 1e6
"""The calls after which one of our runs is stopped. It then counts with the error that it has."""
RESTATED = {
    "RP77": "x3 <= 5 ? x1 - x2 - x3 : x3 - x2",
    "RP110": "min(x0 <= 3.5 ? 0.85 - 0.1 * x0 : 4 - x0, x1 <= 2 ? 2.3 - x1 : 0.5 - 0.1 * x1)",
}
"""Two of otbenchmark's formulas, which OpenTURNS 1.28 cannot parse as they are written there."""


class Study(NamedTuple):
    """The means of one method's runs on one problem. The error is the realised relative RMSE."""

    probability: float
    error: float
    calls: float

    @classmethod
    def of(cls, runs, reference):
        probabilities, calls = np.transpose(runs)
        return cls(probabilities.mean(), np.sqrt(np.mean((probabilities / reference - 1) ** 2)), calls.mean())

    def calls_at(self, error):
        return self.calls * (self.error / error) ** 2


def problems():
    if not hasattr(ot, "ComposedDistribution"):  # otbenchmark 0.2.1 uses a name that OpenTURNS has dropped.
        ot.ComposedDistribution = ot.JointDistribution
    import otbenchmark

    listed = otbenchmark.ReliabilityBenchmarkProblemList()
    for problem in listed:
        if problem.getName() in RESTATED:
            event = problem.getEvent()
            function = ot.SymbolicFunction(event.getFunction().getInputDescription(), [RESTATED[problem.getName()]])
            output = ot.CompositeRandomVector(function, event.getAntecedent())
            problem.thresholdEvent = ot.ThresholdEvent(output, event.getOperator(), event.getThreshold())
    return listed[::9] if QUICK else listed


def as_law(marginal):
    """The same law as one of ours or of SciPy's. It is matched by its moments, however it was parametrised."""
    (mean,), (deviation,) = marginal.getMean(), marginal.getStandardDeviation()
    family = str(marginal).removeprefix("ParametrizedDistribution(parameters = ").partition("(")[0]
    match family.removesuffix("MuSigma"):
        case "Normal":
            return ml.Normal(mean, deviation)
        case "Uniform":
            return ml.Uniform(mean - np.sqrt(3) * deviation, mean + np.sqrt(3) * deviation)
        case "LogNormal":
            variance_of_log = np.log1p((deviation / mean) ** 2)
            return ml.LogNormal(np.log(mean) - variance_of_log / 2, np.sqrt(variance_of_log))
        case "Gumbel":
            scale = deviation * np.sqrt(6) / np.pi
            return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
        case "Exponential":
            return stats.expon(mean - deviation, deviation)
    raise ValueError(f"no translation of {marginal}")


def as_model(event):
    """The event's function as a black box, and the options that describe the event."""
    law, function = event.getAntecedent().getDistribution(), event.getFunction()
    assert law.hasIndependentCopula()
    model = ml.blackbox(
        lambda x, level: np.asarray(function(np.stack(x, axis=-1)))[:, 0],
        inputs=[as_law(law.getMarginal(i)) for i in range(law.getDimension())],
        vectorised=True,
        max_level=0,
    )
    return model, {"threshold": event.getThreshold(), "tail": "lower" if event.getOperator()(0, 1) else "upper"}


def with_jaxmlmc(problem, **options):
    model, event = as_model(problem.getEvent())
    results = [
        ml.failure_probability(model, jax.random.key(seed), rtol=RTOL, budget=BUDGET, **event, **options)
        for seed in range(SEEDS)
    ]
    study = Study.of([(float(result.value), result.cost) for result in results], problem.getProbability())
    return study, sum(not result.converged for result in results)


def with_subset_sampling(problem):
    event = problem.getEvent()
    function = event.getFunction()
    runs = []
    for seed in range(PEER_SEEDS):
        ot.RandomGenerator.SetSeed(seed)
        algorithm = ot.SubsetSampling(event)
        algorithm.setBlockSize(SAMPLES_PER_STEP // 10)
        algorithm.setMaximumOuterSampling(10)
        before = function.getEvaluationCallsNumber()
        algorithm.run()
        runs.append((algorithm.getResult().getProbabilityEstimate(), function.getEvaluationCallsNumber() - before))
    return Study.of(runs, problem.getProbability())


def peer_alone():
    """Prints subset sampling's side, for an error of `RTOL`."""
    print("| Problem | Reference | Subset sampling | Its error | Its calls | At 10% |\n" + "|---" * 6 + "|")
    for problem in problems():
        theirs = with_subset_sampling(problem)
        figures = f"{theirs.probability:.3g} | {theirs.error:.1%} | {theirs.calls:,.0f} | {theirs.calls_at(RTOL):,.0f}"
        print(f"| {problem.getName()} | {problem.getProbability():.3g} | {figures} |", flush=True)


def main():
    header = (
        "| Problem | Reference | Ours | Error | Not converged | Our calls | Subset sampling's | Ratio | Over plain |"
    )
    print(header + "\n" + "|---" * 9 + "|")
    gains, overheads = [], []
    for problem in problems():
        reference = problem.getProbability()
        ours, unconverged = with_jaxmlmc(problem, importance=True)
        their_calls = with_subset_sampling(problem).calls_at(ours.error)
        gain = their_calls / ours.calls
        if reference < RARE:
            gains.append(gain)
        overhead = ""
        if reference > COMMON:
            plain, _ = with_jaxmlmc(problem)
            overheads.append(ours.calls / plain.calls)
            overhead = f"{overheads[-1]:.2f}"
        print(
            f"| {problem.getName()} | {reference:.3g} | {ours.probability:.3g} | {ours.error:.1%} | {unconverged} "
            f"| {ours.calls:,.0f} | {their_calls:,.0f} | {gain:.3g} | {overhead} |",
            flush=True,
        )
    if gains:
        note = f"median of {len(gains)} problems at equal realised error, from {min(gains):.3g} to {max(gains):.3g}"
        row("Calls of subset sampling over importance=True, below 1e-4", np.median(gains), at_least=10, note=note)
    if overheads:
        note = f"worst of {len(overheads)} problems; the median is {np.median(overheads):.2f}"
        row("Calls with importance=True over those without, above 1e-2", max(overheads), at_most=2, note=note)


if __name__ == "__main__":
    peer_alone() if "--peer" in sys.argv else main()
