"""A stand-in for tensors, which runs a trigger's torch formulas on numpy and differentiates them.

Under autograd an operation costs tens of microseconds however small it is, so a short formula takes longer
than all of the fused background. Here it costs far less. Only common operations are covered: any
other raises, as does a branch on a value, so one trial call tells whether a formula can be run this way.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch

from torchhawkes.model.component import Component, slots_of

# From the gradient for a result, and any values that were saved with it, to the gradient for one operand.
_Rule = Callable[..., Any]


def _unary(function: Callable[[Any], Any], rule: _Rule) -> Callable[..., "Taped"]:
    def method(self: "Taped") -> "Taped":
        x = self.value
        y = function(x)
        result = Taped(y, self.tape)
        if self.tape is not None:
            self.tape.append((result, self, rule, (x, y)))
        return result

    return method


def _binary(
    function: Callable[[Any, Any], Any], for_first: _Rule | None = None, for_second: _Rule | None = None
) -> tuple[Callable[..., "Taped"], Callable[..., "Taped"]]:
    """Return an operator and its reflection. A comparison has no rules."""

    def method(first: Any, second: Any) -> "Taped":
        a = first.value if type(first) is Taped else value_of(first)
        b = second.value if type(second) is Taped else value_of(second)
        result = Taped(function(a, b))
        for operand, rule in ((first, for_first), (second, for_second)):
            if rule and type(operand) is Taped and operand.tape is not None:
                result.tape = operand.tape
                operand.tape.append((result, operand, rule, (a, b, result.value)))
        return result

    return method, lambda second, first: method(first, second)


def _by_torch(function: Callable[..., torch.Tensor]) -> Callable[[Any], Any]:
    return lambda x: function(torch.from_numpy(np.array(x))).numpy()


_digamma = _by_torch(torch.digamma)


class Taped:
    """A float64 array. Given a `tape`, it records there how results depend on it."""

    __slots__ = ("gradient", "tape", "value")
    __array_ufunc__ = None  # so that a numpy number on the left of an operator defers to this class
    dtype, device = torch.float64, torch.device("cpu")

    def __init__(self, value: Any, tape: "Tape | None" = None) -> None:
        self.value, self.tape = value, tape
        self.gradient: Any = None

    __add__, __radd__ = _binary(operator.add, lambda g, a, b, y: g, lambda g, a, b, y: g)
    __sub__, __rsub__ = _binary(operator.sub, lambda g, a, b, y: g, lambda g, a, b, y: -g)
    __mul__, __rmul__ = _binary(operator.mul, lambda g, a, b, y: g * b, lambda g, a, b, y: g * a)
    __truediv__, __rtruediv__ = _binary(
        operator.truediv, lambda g, a, b, y: g / b, lambda g, a, b, y: g * y * (-1 / b)
    )
    __pow__, __rpow__ = _binary(
        operator.pow,
        lambda g, a, b, y: g * b * a ** (b - 1),
        lambda g, a, b, y: g * y * np.log(np.where(a == 0, 1.0, a)),
    )
    minimum = _binary(np.minimum, lambda g, a, b, y: g * (a <= b), lambda g, a, b, y: g * (a > b))[0]
    maximum = _binary(np.maximum, lambda g, a, b, y: g * (a >= b), lambda g, a, b, y: g * (a < b))[0]
    logaddexp = _binary(
        np.logaddexp, lambda g, a, b, y: g * np.exp(a - y), lambda g, a, b, y: g * np.exp(b - y)
    )[0]
    __lt__, __gt__ = _binary(operator.lt)
    __le__, __ge__ = _binary(operator.le)
    __eq__, __ne__ = _binary(operator.eq)[0], _binary(operator.ne)[0]  # type: ignore[assignment]
    lt, le, gt, ge = __lt__, __le__, __gt__, __ge__
    add, sub, mul, div, pow = __add__, __sub__, __mul__, __truediv__, __pow__

    __neg__ = neg = _unary(operator.neg, lambda g, x, y: -g)
    __abs__ = abs = _unary(np.abs, lambda g, x, y: g * np.sign(x))
    square = _unary(np.square, lambda g, x, y: 2 * g * x)
    reciprocal = _unary(np.reciprocal, lambda g, x, y: -g * y * y)
    sqrt = _unary(np.sqrt, lambda g, x, y: 0.5 * g / y)
    exp = _unary(np.exp, lambda g, x, y: g * y)
    expm1 = _unary(np.expm1, lambda g, x, y: g * (y + 1))
    log = _unary(np.log, lambda g, x, y: g / x)
    log1p = _unary(np.log1p, lambda g, x, y: g / (1 + x))
    sin = _unary(np.sin, lambda g, x, y: g * np.cos(x))
    cos = _unary(np.cos, lambda g, x, y: -g * np.sin(x))
    tanh = _unary(np.tanh, lambda g, x, y: g * (1 - y * y))
    sigmoid = _unary(lambda x: 1 / (1 + np.exp(-x)), lambda g, x, y: g * y * (1 - y))
    erf = _unary(_by_torch(torch.erf), lambda g, x, y: g * np.exp(-x * x) * (2 / np.sqrt(np.pi)))
    lgamma = _unary(_by_torch(torch.lgamma), lambda g, x, y: g * _digamma(x))
    # A length has no slope at zero. This is torch's choice for it.
    _length = _unary(np.sqrt, lambda g, x, y: np.where(y > 0, 0.5 * g / y, 0.0))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    def __bool__(self) -> bool:
        raise TypeError("A formula that branches on a value needs real tensors.")

    def __getitem__(self, index: Any) -> "Taped":
        parts = index if isinstance(index, tuple) else (index,)
        if not all(part is None or part is ... or isinstance(part, int | slice) for part in parts):
            raise TypeError("Indexing by an array needs real tensors.")

        def rule(gradient: Any) -> Any:
            whole = np.zeros_like(self.value)
            whole[index] = gradient
            return whole

        return _result(self.value[index], (self, rule))

    def unbind(self, dim: int = 0) -> list["Taped"]:
        before = (slice(None),) * (dim % self.value.ndim)
        return [self[(*before, index)] for index in range(self.shape[dim])]

    def reshape(self, *shape: int) -> "Taped":
        return _result(self.value.reshape(*shape), (self, lambda g: g.reshape(self.shape)))

    def sum(self, dim: int) -> "Taped":
        def rule(gradient: Any) -> Any:
            whole = np.empty_like(self.value)
            whole.swapaxes(dim, 0)[...] = gradient.reshape(kept).swapaxes(dim, 0)
            return whole

        total = self.value.sum(dim, keepdims=True)
        kept = total.shape
        return _result(total.squeeze(dim), (self, rule))

    def norm(self, *, dim: int) -> "Taped":
        return self.square().sum(dim)._length()

    def clamp(self, min: Any = None, max: Any = None) -> "Taped":
        raised = self if min is None else self.maximum(min)
        return raised if max is None else raised.minimum(max)

    def new_ones(self, shape: Sequence[int]) -> "Taped":
        return Taped(np.ones(shape))

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any, kwargs: Any = None) -> "Taped":
        if function is torch.where:
            mask, first, second = map(value_of, args)
            sides = (args[1], lambda g: np.where(mask, g, 0.0)), (args[2], lambda g: np.where(mask, 0.0, g))
            return _result(np.where(mask, first, second), *sides)
        if function is torch.stack and not kwargs:
            (parts,) = args
            rows = [(part, operator.itemgetter(row)) for row, part in enumerate(parts)]
            return _result(np.array([value_of(part) for part in parts]), *rows)
        first = args[0] if isinstance(args[0], cls) else cls(value_of(args[0]))
        return getattr(first, function.__name__)(*args[1:], **(kwargs or {}))


Tape = list[tuple[Taped, Taped, _Rule, tuple[Any, ...]]]  # a result, an operand, its rule, and saved values


class TapedParameters:
    """Like `substituted`, a context in which a component's parameters read from `raw`, here as `Taped`."""

    def __init__(self, component: Component) -> None:
        self._slots = slots_of(component)
        self._positive = np.array([module._declared[name].positive for module, name in self._slots], bool)
        self.tape: Tape = []

    def at(self, raw: np.ndarray) -> Self:
        """Take new values, and forget the tape and the gradients."""
        self.tape.clear()
        self._values = np.where(self._positive, np.exp(raw), raw)
        self._leaves = [Taped(value, self.tape) for value in self._values]
        return self

    def __enter__(self) -> None:
        for (module, name), leaf in zip(self._slots, self._leaves, strict=True):
            module._substitutes[name] = leaf  # type: ignore[assignment]

    def __exit__(self, *exception: object) -> None:
        for module, _ in self._slots:
            module._substitutes.clear()

    def gradient(self) -> np.ndarray:
        """Return the gradient for the raw values, summed over every `pull_back` since `at`."""
        slopes = np.array([0.0 if leaf.gradient is None else leaf.gradient for leaf in self._leaves])
        return np.where(self._positive, slopes * self._values, slopes)


def value_of(operand: Any) -> Any:
    """Return the array or number behind any operand."""
    if type(operand) is Taped:
        return operand.value
    return operand if type(operand) in (int, float) else np.asarray(operand)


def pull_back(tape: Tape, outputs: Sequence[tuple[Any, Any]]) -> None:
    """Add to each input's `gradient` that of the sum of the outputs times their weights. Spends the tape."""
    for output, weights in outputs:
        if type(output) is Taped:
            _accumulate(output, weights)
    while tape:
        result, operand, rule, saved = tape.pop()
        if result.gradient is not None:
            _accumulate(operand, rule(result.gradient, *saved))


def _result(value: Any, *operands: tuple[Any, _Rule]) -> Taped:
    result = Taped(value)
    for operand, rule in operands:
        if type(operand) is Taped and operand.tape is not None:
            result.tape = operand.tape
            operand.tape.append((result, operand, rule, ()))
    return result


def _accumulate(operand: Taped, gradient: Any) -> None:
    shape = operand.value.shape
    if gradient.shape != shape:
        if shape:
            padded = (1,) * (gradient.ndim - len(shape)) + shape
            gradient = gradient.sum(tuple(axis for axis, size in enumerate(padded) if size == 1)).reshape(
                shape
            )
        else:
            gradient = np.add.reduce(gradient, None)
    operand.gradient = gradient if operand.gradient is None else operand.gradient + gradient
