"""The verb `as_torch`. PyTorch is optional, and is imported only when that is called."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any


def as_torch(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of JAX arrays as one of PyTorch's tensors, with gradients of any order.

    Arguments and results may be nested in tuples, lists and dictionaries. Results have the
    tensors' dtype and device, and float64 tensors are computed in float64 whatever JAX's setting.
    Memory is shared through DLPack where JAX has the device, and otherwise goes through the CPU.

    The function runs under `jax.jit`. So a bad element gives NaN, and an argument that is no array
    compiles it again when it changes. What it captures must not change. It needs the extra `torch`.

    Examples:
        >>> import torch
        >>> put = jt.Option(jt.Put(100), 1.0, jt.American())
        >>> value = jt.as_torch(lambda vol: jt.price(put, jt.BlackScholes(100, vol, 0.05)))
        >>> vol = torch.tensor(0.2, requires_grad=True)
        >>> value(vol).backward()
        >>> round(vol.grad.item(), 1)
        37.5
    """
    if not callable(function):
        raise TypeError(f"function is {function!r}: give a function of arrays")
    if importlib.util.find_spec("torch") is None:
        raise ModuleNotFoundError(
            "as_torch needs PyTorch: install it, or jaxtree's extra [torch]", name="torch"
        )
    from jaxtree.core.torch_function import called

    @functools.wraps(function, updated=())
    def on_tensors(*args: Any, **kwargs: Any) -> Any:
        return called(function, args, kwargs)

    return on_tensors
