"""Everything that a compiled program depends on, as text."""

import dataclasses
import functools
import hashlib
import importlib.metadata
import os
import platform
import sys
import types
from pathlib import Path

import jax
import numpy as np

from jaxtree.core.devices import default_device, target

_PACKAGE = Path(__file__).parents[2]
_LIBRARIES = ("jax", "jaxlib", "equinox", "numpy", "scipy", "optax", "optimistix", "lineax")
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_disable_most_optimizations",
)
_CPU_FIELDS = ("vendor_id", "cpu family", "model", "flags", "CPU ", "Features")


class ForeignCodeError(Exception):
    """A program depends on code outside jaxtree, whose changes no key would notice."""


def installation() -> str:
    """The source of jaxtree, the libraries that it is traced through, and the processor."""
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return repr((source.hexdigest(), versions, sys.version, machine()))


def machine() -> str:
    """What machine code depends on, beyond JAX's key of the lowered program."""
    return repr((platform.system(), platform.machine(), _processor()))


def _processor() -> list[str]:
    try:
        with open("/proc/cpuinfo") as file:
            return sorted({line for line in file if line.startswith(_CPU_FIELDS)})
    except OSError:  # with no list of its instructions, serve this machine alone
        return [platform.processor(), platform.node()]


def settings() -> tuple:
    """The settings that change what a function compiles to, in this thread."""
    shape = "cpu" if (own := target()).is_cpu else own
    return shape, *(getattr(jax.config, name, None) for name in _SETTINGS)


def backend() -> str:
    devices = default_device().client.devices()
    kinds = [device.device_kind for device in devices]
    return repr((devices[0].client.platform_version, kinds, os.environ.get("XLA_FLAGS")))


def describe(value: object) -> str:
    """Kinds, static fields, shapes and dtypes; the same in every process."""
    if isinstance(value, jax.ShapeDtypeStruct):
        return f"{value.dtype}{value.shape}{value.weak_type}"
    if value is None or isinstance(value, bool | int | float | str | np.generic | np.dtype):
        return repr(value)
    if isinstance(value, jax.sharding.Mesh):
        return f"Mesh({value.axis_names}, {value.devices.tolist()})"
    if isinstance(value, types.FunctionType):
        return _name(value)
    if isinstance(value, dict):
        parts = sorted(value.items())
    elif isinstance(value, tuple | list):
        parts = value
    elif dataclasses.is_dataclass(value):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        raise ForeignCodeError(type(value).__name__)
    return f"{_name(type(value))}({', '.join(map(describe, parts))})"


@functools.lru_cache(1024)
def _name(code: type | types.FunctionType) -> str:
    name = f"{code.__module__}.{code.__qualname__}"
    # A local function is not known by its name alone: it closes over something.
    if "<" in name or not (name.startswith("jaxtree.") or code in (dict, list, tuple)):
        raise ForeignCodeError(name)
    return name
