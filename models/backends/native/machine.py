"""Turn LLVM text into machine code for this processor, and keep that code between processes."""

import ctypes
import logging
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

from epiloop.models.backends import store

_PASSES = 1  # raise it when those in `_object_code` change
_LOCK = threading.Lock()
_PROBE = "define i64 @run(i64 %x) {\n%y = add i64 %x, 1\nret i64 %y\n}"


def _llvm() -> Any:
    """Imported late, since a machine on which its library does not load can still use XLA."""
    import llvmlite.binding

    return llvmlite.binding


def available() -> bool:
    """Return whether native code is wanted, and can be built and run here."""
    return os.environ.get("EPILOOP_NATIVE") != "0" and _works()


@cache
def _works() -> bool:
    try:
        _llvm().check_jit_execution()
        return bool(ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)(address(_PROBE))(1) == 2)
    except (ImportError, OSError, RuntimeError) as error:
        logging.getLogger("epiloop").warning(
            "Native code cannot run on this machine (%s), so XLA is used, which is slower.", error
        )
        return False


@cache
def processor() -> tuple[str, str, str]:
    """Return its architecture, its name and its features."""
    llvm = _llvm()
    features = llvm.get_host_cpu_features().flatten()
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def is_x86() -> bool:
    return processor()[0].startswith("x86_64")


def vector_lanes() -> int:
    """Return how many lanes of float32 cost no more than one, since a register holds them all."""
    return 16 if available() and "+avx512f" in processor()[2].split(",") else 8


def address(text: str) -> int:
    """Return where the function `run` of some LLVM text is, once compiled."""
    with _LOCK:
        return _loaded(text)[1]


@cache
def _compiler() -> ThreadPoolExecutor:
    """One thread, since llvmlite lets in only one at a time."""
    return ThreadPoolExecutor(1, thread_name_prefix="epiloop-llvm")


def prepare(text: str) -> None:
    """Compile on another core while this one traces. `address` will meet any error again."""
    _compiler().submit(address, text)


@cache
def _loaded(text: str) -> tuple[Any, int]:
    """Return the engine that owns the machine code, which the cache keeps alive, and `run`."""
    llvm, (triple, cpu, features) = _llvm(), processor()
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target = llvm.Target.from_triple(triple)
    machine = target.create_target_machine(cpu=cpu, features=features, jit=True)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    key = store.digest(_PASSES, llvm.llvm_version_info, processor(), text)
    if (code := store.read(key)) is None:
        store.write(key, code := _object_code(text, machine))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, int(engine.get_function_address("run"))


def _object_code(text: str, machine: Any) -> bytes:
    llvm = _llvm()
    module = llvm.parse_assembly(text, context=llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))
