"""The result of `occnet sim`, as text, as JSON fields and as CSV."""

from dataclasses import dataclass

import numpy as np

from occnet.lab.simulation.bounds import Bound, bounds, tau_star
from occnet.lab.simulation.estimates import Estimate, Point, Sample
from occnet.lab.simulation.simulator import Experiment
from occnet.lab.simulation.traffic import Emulated, Recorded
from occnet.netem.schedules.capacity import capacity
from occnet.units import format_rate

_PERCENTILES = (10, 50, 90, 99)
_CURVE_ROWS = 9


@dataclass(frozen=True)
class SimulationResult:
    """A run of trials, with the settings that the reader needs to repeat it."""

    experiment: Experiment
    sample: Sample
    seed: int
    epsilon: float
    checked: bool
    netem: str | None

    def fields(self) -> dict[str, object]:
        code, traffic, sample = self.experiment.code, self.experiment.traffic, self.sample
        redundancy, mean = self.experiment.redundancy, sample.mean().value
        fields: dict[str, object] = {**vars(code), "hops": traffic.hops, "traffic": traffic.name}
        if isinstance(traffic, Emulated):
            fields |= {"netem": self.netem, "rate_bps": traffic.rate}
        if isinstance(traffic, Recorded):
            fields["schedule_capacity"] = capacity(traffic.links)
        if redundancy:
            fields |= {
                "expect_loss": self.experiment.expect_loss,
                "expect_burst": self.experiment.expect_burst,
            }
            fields |= {"redundancy": redundancy._asdict(), "packets_sent": self.experiment.packets}
        fields |= {
            name: getattr(self.experiment, name) for name in ("blocks", "parity", "parity_symbols", "burst")
        }
        fields |= {"seed": self.seed, "trials": sample.trials, "decoded": sample.decoded}
        fields |= {"failed": sample.trials - sample.decoded, "checked": self.checked}
        for name, (value, *interval) in self._estimates().items():
            fields |= {f"capacity_{name}": value, f"capacity_{name}_ci": interval}
        return fields | {
            "efficiency": mean and self.experiment.symbols / mean,
            "epsilon": self.epsilon,
            "tau": code.aperture // code.stride,
            "tau_star": tau_star(code.k, code.aperture),
            "bounds": [
                bound._asdict()
                | {"met": bound.met, "conditions": [one._asdict() for one in bound.conditions]}
                for bound in self._bounds()
            ],
            "curve": [point._asdict() for point in sample.curve()],
        }

    def csv(self) -> str:
        rows = [f"{n},{share:.6g},{low:.6g},{high:.6g}" for n, share, low, high in self.sample.curve()]
        return "\n".join([",".join(Point._fields), *rows, ""])

    def heading(self) -> list[str]:
        code, traffic = self.experiment.code, self.experiment.traffic
        line = f"{_count(traffic.hops, 'link')}, {traffic.name}"
        if isinstance(traffic, Emulated):
            line += f" {' '.join((self.netem or '').split())!r} at {format_rate(traffic.rate)}"
        if isinstance(traffic, Recorded):
            line += f" of capacity {capacity(traffic.links)}"
        if self.experiment.burst:
            line += f", and {_count(self.experiment.burst, 'packet')} lost in a row"
        chunks = f"{_count(code.chunks, 'chunk')} of aperture {code.aperture}"
        lines = [f"{code.order} order, k = {code.k}, {chunks}, overlap {code.aperture - code.stride}", line]
        if len(self.experiment.layouts) > 1:
            blocks = _count(self.experiment.blocks, "block")
            parity = _count(self.experiment.parity_symbols, "parity symbol")
            lines.insert(1, f"{blocks} and {parity}, in {self.experiment.packets} packets")
        return lines

    def text(self) -> str:
        lines = self.heading()
        if redundancy := self.experiment.redundancy:
            lines.append(
                f"planned for {100 * self.experiment.expect_loss:g}% loss: {redundancy.repairs:.3f} repairs "
                f"per packet, {redundancy.mixed:.0%} mixed, a tail of {redundancy.tail}"
            )
        lines.append(
            f"{self.sample.decoded} of {_count(self.sample.trials, 'trial')} decoded (seed {self.seed})"
        )
        if self.checked:
            lines.append("galois agrees with every trial")
        if failed := self.sample.trials - self.sample.decoded:
            lines.append(f"{failed} never decoded: {self._cause_of_failure()}")
        if self.sample.decoded:
            lines += ["", *self._needed_table(), "", *self._curve_table()]
        return "\n".join([*lines, "", *self._theorems()])

    def _cause_of_failure(self) -> str:
        traffic, code = self.experiment.traffic, self.experiment.code
        if isinstance(traffic, Recorded) and capacity(traffic.links) < self.experiment.symbols:
            return "no code can carry more than the schedule's capacity; lower --k"
        if code.order == "random":
            return "the schedule ended first"
        ended = "the schedule ended first, or " if isinstance(traffic, Recorded) else ""
        if self.experiment.parity:
            return (
                f"{ended}the blocks lacked more than the parity could mend; raise --parity or --expect-loss"
            )
        return f"{ended}the sweep's repairs fell short; raise --expect-loss or --expect-burst"

    def _estimates(self) -> dict[str, Estimate]:
        quantiles = {f"p{percent}": self.sample.quantile(percent) for percent in _PERCENTILES}
        return {"mean": self.sample.mean(), **quantiles}

    def _needed_table(self) -> list[str]:
        rows = [("capacity needed", "n", "95% interval", "overhead")]
        for name, (value, low, high) in self._estimates().items():
            digits = 1 if name == "mean" else 0
            if name == "mean" and self.sample.decoded < self.sample.trials:
                name = "mean if decoded"
            if value is None:
                rows.append((name, "never", "", ""))
            else:
                limits = " to ".join("?" if limit is None else f"{limit:.{digits}f}" for limit in (low, high))
                rows.append(
                    (name, f"{value:.{digits}f}", limits, f"{value / self.experiment.symbols - 1:.1%}")
                )
        return _aligned(rows)

    def _curve_table(self) -> list[str]:
        spread = np.linspace(self.sample.needed[0], self.sample.needed[-1], _CURVE_ROWS)
        points = map(self.sample.at, np.unique(spread.round().astype(int)).tolist())
        rows = [(str(n), f"{share:.1%}", f"{low:.1%} to {high:.1%}") for n, share, low, high in points]
        return _aligned([("n", "decoded", "95% interval"), *rows])

    def _bounds(self) -> list[Bound]:
        return bounds(self.experiment.code, self.experiment.traffic.hops, self.epsilon)

    def _theorems(self) -> list[str]:
        code = self.experiment.code
        if code.order == "sweep":
            return ["The paper's bounds are for --order random."]
        lines = [f"the paper's bounds, for a failure chance eps = {self.epsilon:g}"]
        for bound in self._bounds():
            unmet = [condition for condition in bound.conditions if not condition.met]
            verdict = "conditions met" if bound.met else "conditions not met"
            if not bound.covers:
                verdict, unmet = f"not this code: needs {unmet[0].statement}", []
            lines.append(f"Theorem {bound.theorem}  {bound.subject:14}  n >= {bound.capacity:<6}  {verdict}")
            lines += [f"           needs {condition.statement}: {condition.figures}" for condition in unmet]
        best = tau_star(code.k, code.aperture)
        choice = "there is no tau*: no overlap at this aperture reaches sqrt(k)"
        if best:
            chunks, rest = divmod(code.k * best, code.aperture)
            choice = f"tau* = {best}, " + (
                "whose stride does not divide k" if rest else f"or --chunks {chunks}"
            )
        return [*lines, f"tau = {code.aperture // code.stride}; {choice}"]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _aligned(rows: list[tuple[str, str, str, str]] | list[tuple[str, str, str]]) -> list[str]:
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows]
