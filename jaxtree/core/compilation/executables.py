"""Compiling a traced function, and turning the machine code into bytes and back."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

_cpu_options: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # the older emitters take a third less time
    "xla_backend_optimization_level": 1,  # the loops come ready to vectorise, and run as fast
    "xla_cpu_parallel_codegen_split_count": 2,  # each part has a fixed cost; the default is 32
    "xla_cpu_prefer_vector_width": 512,
}


class Executable(NamedTuple):
    """A function from leaves to leaves, lowered or compiled, and the structure of its results."""

    code: Any
    results: Any


def compiled(lowered: Executable, thorough: bool) -> Executable:
    while True:
        options = dict(_cpu_options) if jax.default_backend() == "cpu" else {}
        if thorough:
            options.pop("xla_cpu_use_fusion_emitters", None)
        if jax.config.read("jax_disable_most_optimizations"):
            options.pop("xla_backend_optimization_level", None)
        try:
            return lowered._replace(code=lowered.code.compile(options))
        except jax.errors.JaxRuntimeError as error:  # XLA's options come and go
            if not (unknown := re.search(r"No such compile option: '(\w+)'", str(error))):
                raise
            _cpu_options.pop(unknown[1], None)


def pack(executable: Executable) -> bytes:
    code, results = executable
    shardings = jax.tree.leaves((code.input_shardings, code.output_shardings))
    meshes = [s.mesh.device_ids.ravel().tolist() for s in shardings if hasattr(s, "mesh")]
    devices = meshes[0] if meshes else [device.id for device in shardings[0].device_set]
    skeleton = results.unflatten(range(results.num_leaves))
    return pickle.dumps((serialize_executable.serialize(code), devices, skeleton))


def unpack(entry: bytes) -> Executable:
    saved, ids, skeleton = pickle.loads(entry)
    by_id = {device.id: device for device in jax.devices()}
    devices = [by_id[i] for i in ids]
    with ThreadPoolExecutor(1) as beside:
        linked = beside.submit(_link_lapack) if b"lapack_" in entry else None
        code = serialize_executable.deserialize_and_load(*saved, execution_devices=devices)
        if linked is not None:
            linked.result()
    return Executable(code, jax.tree.structure(skeleton))


def _link_lapack() -> None:
    """JAX does this only when it lowers a call to a routine, which a loaded program has skipped."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("getrf_ffi", np.float32)
