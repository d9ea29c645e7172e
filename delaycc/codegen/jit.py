"""From the text of an LLVM module to a function in memory."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import llvmlite.binding as llvm

from delaycc.engine.compiling import compilation
from delaycc.engine.internals import dispose_of_passes

# Above these sizes, in lines, LLVM's optimizers cost more time than they give back.
_LARGEST_VECTORIZED = 1_500
_LARGEST_OPTIMIZED = 30_000


@dataclass(frozen=True, eq=False)
class Loaded:
    """A native function. Its memory lasts as long as this object does."""

    address: int
    engine: Any


@cache
def _host() -> tuple[Any, str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        # LLVM cannot list the features on every platform.
        features = ""
    return llvm.Target.from_triple(llvm.get_process_triple()), llvm.get_host_cpu_name(), features


def prepare(text: str, vectorize: bool) -> tuple[Any, Any]:
    """The parsed and optimized module, and the description of this CPU that it is for."""
    target, cpu, features = _host()
    lines = text.count("\n")
    level = 1 if lines <= _LARGEST_OPTIMIZED else 0
    machine = target.create_target_machine(cpu=cpu, features=features, opt=level, jit=True)
    module = llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    if vectorize and lines <= _LARGEST_VECTORIZED:
        tuning = llvm.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.loop_unrolling = True, False
        tuning.loop_interleaving = False
        builder = llvm.create_pass_builder(machine, tuning)
        passes = builder.getModulePassManager()
        passes.run(module, builder)
        dispose_of_passes(passes)
    return module, machine


@lru_cache(maxsize=128)
def load(text: str, vectorize: bool) -> Loaded:
    """Compile a module and find its `run`. Equal text compiles once in a process."""
    with compilation():
        engine = llvm.create_mcjit_compiler(*prepare(text, vectorize))
        engine.finalize_object()
        return Loaded(engine.get_function_address("run"), engine)
