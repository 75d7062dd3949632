import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

torch = pytest.importorskip("torch")


def european(spot, vol):
    return jt.price(jt.Option(jt.Call(100), 1.0), jt.BlackScholes(spot, vol, 0.05))


def american(spot, vol):
    return jt.price(jt.Option(jt.Put(100), 1.0, jt.American()), jt.BlackScholes(spot, vol, 0.05))


def tensors(dtype=torch.float64):
    return [torch.tensor(own, dtype=dtype, requires_grad=True) for own in ([90.0, 110.0], 0.25)]


def test_gradcheck_of_an_american():
    assert torch.autograd.gradcheck(jt.as_torch(american), tensors())


def test_every_mode_and_order():
    function = jt.as_torch(european)
    assert torch.autograd.gradcheck(function, tensors(), check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, tensors())
    spots, vol = (own.detach() for own in tensors())
    gammas = torch.func.vmap(torch.func.hessian(function), (0, None))(spots, vol)
    market = jt.BlackScholes(spots.numpy(), 0.25, 0.05)
    assert_allclose(gammas, jt.greeks(jt.Option(jt.Call(100), 1.0), market).gamma)


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_dtype_is_the_tensors(dtype, x64):
    expected, (spots, vol) = european(np.array([90.0, 110.0]), 0.25), tensors(dtype)
    with jax.enable_x64(x64):
        prices = jt.as_torch(european)(spots, vol)
        prices.sum().backward()
        assert jax.config.jax_enable_x64 == x64
    assert prices.dtype == spots.grad.dtype == dtype and prices.device == spots.device
    assert_allclose(prices.detach(), expected, 100 * torch.finfo(dtype).eps)


def test_nested_arguments_and_results_that_are_no_floats():
    @jt.as_torch
    def function(terms, *, power):
        return {"y": terms["x"][terms["rows"]] ** power, "large": (terms["x"] > 1, 3)}

    x = torch.arange(6.0).reshape(3, 2).T.requires_grad_()  # not contiguous
    found = function({"x": x, "rows": torch.tensor([1, 1])}, power=2)
    found["y"].sum().backward()
    assert x.grad.tolist() == [[0, 0, 0], [4, 12, 20]]
    assert found["large"][0].dtype == torch.bool and not found["large"][0].requires_grad


def test_a_change_in_place_reaches_neither_side():
    constant, x = jnp.ones(3), torch.ones(3, dtype=torch.float64)
    function = jt.as_torch(lambda x: (x, constant))
    for result in function(x):
        result += 1
    assert x.tolist() == constant.tolist() == function(x)[1].tolist() == [1, 1, 1]


def test_a_numpy_argument_may_change_before_the_backward_pass():
    x, factor = torch.ones(1, requires_grad=True), np.ones(1)
    found = jt.as_torch(lambda x, factor: x * factor)(x, factor)
    factor *= 5
    found.backward()
    assert x.grad == 1


def test_what_would_be_silently_wrong_is_refused(float32):
    with pytest.raises(TypeError, match="complex"):
        jt.as_torch(lambda x: jnp.exp(1j * x))(torch.ones(1))
    with pytest.raises(OverflowError, match="64 bits"):
        jt.as_torch(lambda count: count / 1000)(torch.tensor([2**40]))


def test_an_optimiser_finds_a_volatility():
    spots, vol = tensors()
    quotes = torch.tensor(european(np.array([90, 110]), 0.4).tolist())
    optimiser = torch.optim.LBFGS([vol], line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        (error := ((jt.as_torch(european)(spots.detach(), vol) - quotes) ** 2).sum()).backward()
        return error

    optimiser.step(loss)
    assert abs(vol.item() - 0.4) < 1e-5


def test_a_bad_element_is_nan():
    prices = jt.as_torch(european)(torch.tensor([100.0, -1.0]), 0.2)
    assert prices.isnan().tolist() == [False, True]


def test_pytorch_is_optional(monkeypatch):
    code = "import sys, jaxtree; jaxtree.as_torch; assert 'torch' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match=r"needs PyTorch.*\[torch\]"):
        jt.as_torch(european)
