"""The line that shows a solve at work, on a terminal only."""

from typing import Self

from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

from fogward.cli.output import console
from fogward.planning.result import Round


class RunProgress:
    """A progress line on standard error, shown for the length of a `with` block."""

    def __init__(self, nodes: int) -> None:
        self._nodes = nodes
        terminal = console(stderr=True)
        columns = SpinnerColumn(), TextColumn("{task.description}"), TimeElapsedColumn()
        self._line = Progress(*columns, console=terminal, transient=True, disable=not terminal.is_terminal)
        self._task = self._line.add_task("Starting")

    def __enter__(self) -> Self:
        if not self._line.disable:
            self._line.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self._line.disable:
            self._line.stop()

    def on_join(self, joined: int) -> None:
        self._line.update(self._task, description=f"{joined} of {self._nodes} nodes have joined")

    def on_round(self, latest: Round) -> None:
        best = latest.mean_response_ms if latest.objective_ms is None else latest.objective_ms
        figures = f"best plan {best:.2f} ms, none can be under {latest.lower_bound_ms:.2f} ms"
        self._line.update(self._task, description=f"Round {latest.round}: {figures}")
