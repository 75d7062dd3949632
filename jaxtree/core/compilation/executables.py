"""Compiling a traced function, and turning the result into bytes and back."""

import copy
import dataclasses
import os
import pickle
import re
from types import SimpleNamespace
from typing import Generic, NamedTuple, TypeVar

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled, CompilerOptions, Lowered
from jax.tree_util import PyTreeDef

from jaxtree.core.compilation import machine_code
from jaxtree.core.devices import on_cpu

Stage = TypeVar("Stage", Lowered, Compiled)

_cpu_options: dict[str, str | bool | int] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters take a third less time
    "xla_backend_optimization_level": 1,  # the loops come ready to vectorise, and run as fast
    "xla_cpu_parallel_codegen_split_count": 2,  # each part has a fixed cost; the default is 32
    "xla_cpu_prefer_vector_width": 512,
}


class Executable(NamedTuple, Generic[Stage]):
    """A function from leaves to leaves, lowered or compiled, and the structure of its results."""

    code: Stage
    results: PyTreeDef  # type: ignore[valid-type]


def compiled(lowered: Executable[Lowered], thorough: bool) -> Executable[Compiled]:
    while True:
        try:
            return Executable(lowered.code.compile(_options(thorough)), lowered.results)
        except jax.errors.JaxRuntimeError as error:  # XLA's options come and go
            if not (unknown := re.search(r"No such compile option: '(\w+)'", str(error))):
                raise
            _cpu_options.pop(unknown[1], None)


def _options(thorough: bool) -> CompilerOptions:
    """Ours, but for any that the user has set."""
    if not on_cpu():
        return {}
    left_out = set(re.findall(r"--(\w+)", os.environ.get("XLA_FLAGS", "")))
    if thorough:
        left_out.add("xla_cpu_use_fusion_emitters")
    if jax.config.read("jax_disable_most_optimizations"):
        left_out.add("xla_backend_optimization_level")
    return {name: value for name, value in _cpu_options.items() if name not in left_out}  # type: ignore[return-value]


def pack(executable: Executable[Compiled], code_key: str) -> bytes:
    """All but the machine code, which the cache's second level has under `code_key`."""
    code, results = executable.code, executable.results
    shardings = jax.tree.leaves((code.input_shardings, code.output_shardings))
    meshes = [s.mesh.devices.flat for s in shardings if hasattr(s, "mesh")]
    devices = [(own.platform, own.id) for own in (meshes[0] if meshes else shardings[0].device_set)]
    hollow = _with_machine_code(code, _StoredCode(code_key, devices))
    skeleton = results.unflatten(range(results.num_leaves))
    return pickle.dumps((serialize_executable.serialize(hollow), devices, skeleton))


def unpack(entry: bytes) -> Executable[Compiled]:
    saved, names, skeleton = pickle.loads(entry)
    devices = machine_code.devices_with(names)
    code = serialize_executable.deserialize_and_load(
        *saved, backend=devices[0].client, execution_devices=devices
    )
    return Executable(code, jax.tree.structure(skeleton))


@dataclasses.dataclass(frozen=True)
class _StoredCode:
    """It is pickled as a key, and unpickled as the machine code."""

    key: str
    devices: list[machine_code.DeviceName]

    def __reduce__(self) -> tuple:
        return machine_code.load, (self.key, self.devices)


def _with_machine_code(code: Compiled, stored: _StoredCode) -> Compiled:
    unloaded = code._executable._unloaded_executable  # type: ignore[attr-defined]
    hollow = copy.copy(code)
    hollow._executable = SimpleNamespace(  # type: ignore[assignment]
        _unloaded_executable=dataclasses.replace(unloaded, xla_executable=stored)
    )
    return hollow
