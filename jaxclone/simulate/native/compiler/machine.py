"""From LLVM's intermediate code to machine code, and from that to this process's memory."""

import threading
from collections.abc import Callable

import llvmlite
import llvmlite.binding as llvm
from llvmlite import ir

from jaxclone._core.tracing import disk

PROCESSOR, FEATURES = disk.processor()
#: LLVM's name for NVIDIA's GPUs.
GPU = "nvptx64-nvidia-cuda"
#: The code of an engine is unmapped when the engine is collected.
_engines: list[llvm.ExecutionEngine] = []
_lock = threading.Lock()

if llvmlite.__version__.startswith("0.44"):  # Later versions do it themselves, and refuse this.
    llvm.initialize()
llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
llvm.initialize_native_asmparser()


def _target_machine() -> llvm.TargetMachine:
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(PROCESSOR, FEATURES, 2, relocation, "jitdefault", jit=True)


def _gpu_machine() -> llvm.TargetMachine:
    with _lock:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    # The driver compiles this for any card from 2016 on.
    return llvm.Target.from_triple(GPU).create_target_machine("sm_60", "+ptx63", 2)


def machine_code(name: str, build: Callable[[ir.Module], None], for_gpus: bool = False) -> bytes:
    """An object file with what ``build`` adds to a module; or PTX, the text that NVIDIA's driver
    takes. The disk keeps it under ``name``."""
    if code := disk.read(f"native {name} {for_gpus}"):
        return code
    machine, module = _gpu_machine() if for_gpus else _target_machine(), ir.Module()
    module.triple = GPU if for_gpus else llvm.get_process_triple()
    module.data_layout = str(machine.target_data)
    build(module)
    text = str(module)
    # The loops are short or hold vectors already, so LLVM's own unrolling and vectorising would
    # only triple the time to compile.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_unrolling = options.loop_interleaving = False
    options.loop_vectorization = options.slp_vectorization = False
    with _lock:
        parsed = llvm.parse_assembly(text)
        parsed.verify()
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(parsed, passes)
        code = machine.emit_assembly(parsed).encode() if for_gpus else machine.emit_object(parsed)
    disk.write(f"native {name} {for_gpus}", code)
    return code


def load(code: bytes) -> Callable[[str], int]:
    """Put an object file into memory for good. The result gives the address of each name in it."""
    with _lock:
        empty = llvm.parse_assembly(f'target triple = "{llvm.get_process_triple()}"')
        engine = llvm.create_mcjit_compiler(empty, _target_machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
    return engine.get_global_value_address
