"""What each compiled module, _core_<instruction set>, offers."""

from typing import Any, Protocol

from thalweg._arguments import Array

Parts = tuple[Any, ...]

class Core(Protocol):
    __name__: str
    VERSION: str
    COMPILER: str
    EIGEN: str
    SIMD: str
    RankFailure: type[Exception]
    def default_threads(self) -> int: ...
    def require_memory(self, size: float, what: str, cure: str, /) -> None: ...
    def check_objective(self, objective: Parts, /) -> None: ...
    def check_step(self, step: Parts, /) -> None: ...
    def evaluate(self, objective: Parts, x: Array, with_gradient: bool, /) -> tuple[float, Any]: ...
    def minimize(
        self,
        objective: Parts,
        x0: Array,
        checkpoint: dict[str, float | Array] | None,
        plan: Parts,
        tests: dict[str, Any],
        controls: Parts,
        /,
    ) -> Parts: ...
    def minimize_many(
        self,
        objective: Parts,
        starts: Array,
        rows: object,
        plan: Parts,
        tests: dict[str, Any],
        controls: Parts,
        /,
    ) -> Parts: ...
    def spectrum(
        self, problem: object, x: Array | None, rtol: float, most_steps: int, threads: int, /
    ) -> Any: ...
    def solve(
        self,
        matrix: object,
        b: Array,
        x0: Array | None,
        rtol: float,
        atol: float,
        precondition: object,
        precision: int,
        controls: Parts,
        /,
    ) -> Parts: ...
