"""LLVM IR to machine code for this CPU, and machine code into this process."""

import ctypes
import os
import threading
from collections.abc import Container, Iterable

import llvmlite.binding as llvm

# llvmlite locks single calls. This covers sequences of them, and keeps fork() out of their middle.
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )

# Several of Windows' libraries have these names, and LLVM would take the first that it finds.
_C_FUNCTIONS = (
    "acos acosh asin asinh atan atan2 atanh cbrt cos cosh erf erfc exp expm1 fma fmod ldexp log "
    "log10 log1p log2 pow rint sin sinh tan tanh trunc"
)
if os.name == "nt":
    _runtime = ctypes.CDLL("ucrtbase")
    for _name in _C_FUNCTIONS.split():
        llvm.add_symbol(_name, ctypes.cast(_runtime[_name], ctypes.c_void_p).value)


def host_cpu() -> tuple[str, str]:
    """The name and the feature list of the CPU that code is generated for."""
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def _target_machine(level: int) -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = host_cpu()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=name, features=features, opt=level, jit=True)


def compile_ir(source: str, *, passes: int = 2, level: int = 2, short_loops: bool = False) -> bytes:
    """Object code for `source`. `passes` and `level` set the optimiser and the code generator."""
    with _lock:
        machine = _target_machine(level)
        module = llvm.parse_assembly(source, llvm.create_context())
        module.triple = machine.triple
        module.data_layout = str(machine.target_data)
        module.verify()
        if passes:
            tuning = llvm.create_pipeline_tuning_options(speed_level=passes)
            if short_loops:  # Unrolling them only takes time, and calls cost as much as they do.
                tuning.loop_unrolling = tuning.loop_interleaving = False
                tuning.slp_vectorization = True
                tuning.inlining_threshold = 1000
            builder = llvm.create_pass_builder(machine, tuning)
            builder.getModulePassManager().run(module, builder)
        return machine.emit_object(module)


def link(sources: Iterable[str], exported: Container[str]) -> str:
    """One module that shows only the `exported` names, so that the optimiser may drop the rest."""
    with _lock:
        context = llvm.create_context()
        module = llvm.parse_assembly("", context)
        for source in sources:
            module.link_in(llvm.parse_assembly(source, context))
        for value in (*module.functions, *module.global_variables):
            if not value.is_declaration and value.name not in exported:
                value.linkage = "internal"
        return str(module)


class Library:
    """Loaded object code. Its addresses are valid while this object lives."""

    def __init__(self, object_code: bytes) -> None:
        with _lock:
            empty = llvm.parse_assembly("", llvm.create_context())
            self._engine = llvm.create_mcjit_compiler(empty, _target_machine(0))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_code))
            self._engine.finalize_object()

    def address(self, name: str) -> int:
        with _lock:
            return self._engine.get_function_address(name)
