"""Reporting from inside the compiled loop: the progress bar and the user's callback."""

from __future__ import annotations

import threading
from typing import Any

import jax
from jax import Array

from fomjax._engine.options import Callback


def call_back(callback: Callback, accepted: Array, *arguments: Array) -> None:
    """Call the user after an accepted step. The host filters, since `vmap` runs both branches."""

    def on_host(accepted: Any, iteration: Any, value: Any, residual: Any) -> None:
        if accepted:
            callback(int(iteration), float(value), float(residual))

    jax.debug.callback(on_host, accepted, *arguments)


class Bar:
    """A tqdm bar that opens and closes anew each time its compiled loop runs."""

    def __init__(self, label: str, total: int, unit: str) -> None:
        self._settings: dict[str, Any] = {"desc": label, "total": total, "unit": unit}
        self._bar: Any = None
        self._lock = threading.Lock()  # under shard_map, each device reports from its own thread

    def show(self, count: Array, done: Array | bool, **figures: Array) -> None:
        jax.debug.callback(self._update, count, done, figures)

    def _update(self, count: Any, done: Any, figures: dict[str, Any]) -> None:
        from tqdm.auto import tqdm

        with self._lock:
            if self._bar is None:
                self._bar = tqdm(**self._settings)
            if figures:
                shown = {name: f"{float(value):.6g}" for name, value in figures.items()}
                self._bar.set_postfix(shown, refresh=False)
            self._bar.update(max(int(count) - self._bar.n, 0))
            if done:
                self._bar.close()
                self._bar = None
