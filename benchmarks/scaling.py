"""Peak memory against the number of steps, and a step's cost against the number of rows.

python -m benchmarks.scaling
"""

import sys

from benchmarks.common import describe_machine, peak_megabytes, simulate, timed_fit, verdict

CHAINS, COLUMNS = 4096, 44
MOST_MEGABYTES = 1000


def fit_and_summarise(steps: int) -> None:
    options = {"num_chains": CHAINS, "num_warmup": steps // 5, "num_samples": steps}
    timed_fit(simulate(330, COLUMNS), method="oda", **options)[0].summary()


def memory() -> bool:
    peaks = []
    for steps in (500, 5000):
        peaks.append(
            peak_megabytes(f"import benchmarks.scaling as s; s.fit_and_summarise({steps})")
        )
        print(f"{CHAINS} chains, p = {COLUMNS}, {steps} steps: peak {peaks[-1]:.0f} MB")
    met = max(peaks) < MOST_MEGABYTES and peaks[1] < 1.1 * peaks[0]
    print(f"under 1 GB, and within 10% at ten times the steps: {verdict(met)}")
    return met


def rows() -> bool:
    options = {"method": "oda", "num_chains": 256, "num_warmup": 0, "num_samples": 2000}
    data = {count: simulate(count, COLUMNS) for count in (100, 10_000, 1_000_000)}
    runs = [{n: timed_fit(data[n], **options) for n in data} for _ in range(4)]
    costs = []
    for count in data:
        sampling = min(run[count][0].diagnostics.seconds for run in runs)
        rest = min(run[count][1] - run[count][0].diagnostics.seconds for run in runs)
        costs.append(1e6 * sampling / (options["num_chains"] * options["num_samples"]))
        print(f"n = {count:,}: {costs[-1]:.2f} us a step, {rest:.2f} s outside the sampler")
    met = costs[-1] < 1.25 * costs[0]
    print(f"a step at a million rows within 25% of one at a hundred: {verdict(met)}")
    return met


if __name__ == "__main__":
    describe_machine()
    sys.exit(not all([memory(), rows()]))
