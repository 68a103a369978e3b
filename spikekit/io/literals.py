"""Values that are written in Python's notation, as in a .prb. The file is parsed, and never run.

Beyond literals, only what probe files use is worked out: earlier names, arithmetic, ranges and comprehensions.
"""

import ast
import operator
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from spikekit.core.errors import SpikekitError
from spikekit.io.text import read_text

_MOST_BYTES = 2**19  # a probe of 4,096 sites takes a third of this, and Python's parser needs 200 times as much
_MOST_STEPS = 200_000  # values made; that probe takes a tenth
_LARGEST = 1e12
_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.In: lambda item, items: item in items,
    ast.NotIn: lambda item, items: item not in items,
}
_FUNCTIONS: dict[str, Any] = {
    **dict.fromkeys(("range", "xrange"), range),
    **dict.fromkeys(("list", "tuple"), list),
    **dict.fromkeys(("int", "np.int32", "np.int64"), int),
    **dict.fromkeys(("float", "np.float32", "np.float64"), float),
    "np.arange": range,
    "np.array": list,
    "dict": dict,
    "zip": zip,
    "enumerate": enumerate,
    "len": len,
}


class _Array(list[Any]):
    """What NumPy would hold. Arithmetic on it is refused, since a list's would mean something else."""


def read_assignments(path: Path, name: str) -> Any:
    """The value of `name` at the end of a file of assignments."""
    text, line, values = read_text(path, max_bytes=_MOST_BYTES, quiet=True), 1, _Values()
    names: dict[str, Any] = {}
    try:
        with warnings.catch_warnings(action="ignore"):
            statements = ast.parse(text).body
        for statement in statements:
            line = statement.lineno
            if isinstance(statement, ast.Assign):
                value = values.of(statement.value, names)
                for target in statement.targets:
                    names |= _bound(target, value)
            elif not _does_nothing(statement):
                raise ValueError
    except (ArithmeticError, LookupError, MemoryError, RecursionError, SyntaxError, TypeError, ValueError) as error:
        raise SpikekitError(
            f"Line {getattr(error, 'lineno', None) or line} of {path.name} is damaged, or is code, which is never run: "
            "write its values out, or save the probe as probeinterface JSON."
        ) from None
    if name not in names:
        raise SpikekitError(f"{path.name} does not set {name}: check that it is the right file.")
    return names[name]


def _does_nothing(statement: ast.stmt) -> bool:
    is_remark = isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant)
    return is_remark or isinstance(statement, ast.Import | ast.ImportFrom)


def _bound(target: ast.expr, value: Any) -> dict[str, Any]:
    if isinstance(target, ast.Name):
        return {target.id: value}
    if not isinstance(target, ast.Tuple | ast.List):
        raise ValueError
    return {k: v for inner, item in zip(target.elts, value, strict=True) for k, v in _bound(inner, item).items()}


class _Values:
    """Works out expressions, and counts all that it makes or uses again, so that a short file gives a small value."""

    def __init__(self) -> None:
        self.steps = 0

    def _count(self, n_steps: int) -> None:
        self.steps += max(0, n_steps)
        if self.steps > _MOST_STEPS:
            raise ValueError

    def _counted(self, value: Any) -> Any:
        self._count(1)
        if isinstance(value, dict | list | tuple):
            for item in value.values() if isinstance(value, dict) else value:
                self._counted(item)
        return value

    def of(self, node: Any, names: Mapping[str, Any]) -> Any:
        self._count(1)
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name):
                return self._counted(names[name])
            case ast.Subscript(whole, ast.Slice(lower, upper, step)):
                part = slice(*(end and self.of(end, names) for end in (lower, upper, step)))
                return type(items := self.of(whole, names))(items[part])
            case ast.Subscript(whole, index):
                items = names[whole.id] if isinstance(whole, ast.Name) else self.of(whole, names)
                return self._counted(items[self.of(index, names)])
            case ast.List(items) | ast.Tuple(items):
                return (list if isinstance(node, ast.List) else tuple)(self.of(item, names) for item in items)
            case ast.Dict(keys, items):
                return {self.of(key, names): self.of(item, names) for key, item in zip(keys, items, strict=True)}
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -self.of(operand, names) if isinstance(sign, ast.USub) else +self.of(operand, names)
            case ast.BinOp(left, sign, right):
                return self._arithmetic(self.of(left, names), type(sign), self.of(right, names))
            case ast.Compare(left, [sign], [right]):
                return _COMPARISONS[type(sign)](self.of(left, names), self.of(right, names))
            case ast.IfExp(test, then, otherwise):
                return self.of(then if self.of(test, names) else otherwise, names)
            case ast.ListComp(item, loops) | ast.GeneratorExp(item, loops):
                return [self.of(item, inner) for inner in self._turns(loops, names)]
            case ast.DictComp(key, item, loops):
                return {self.of(key, inner): self.of(item, inner) for inner in self._turns(loops, names)}
            case ast.Call(function, arguments, keywords):
                given = {word.arg or "": self.of(word.value, names) for word in keywords}
                return self._call(ast.unparse(function), [self.of(item, names) for item in arguments], given)
        raise ValueError

    def _arithmetic(self, left: Any, sign: Any, right: Any) -> Any:
        if type(left) in (list, tuple) and type(right) is int and sign is ast.Mult:
            self._count(right * len(left))
            return self._counted(left * right)
        if type(left) is type(right) is list and sign is ast.Add:
            return left + right
        if not all(isinstance(number, int | float) and abs(number) < _LARGEST for number in (left, right)):
            raise ValueError
        return _ARITHMETIC[sign](left, right)

    def _call(self, name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        name = name.replace("numpy.", "np.")
        if any(isinstance(argument, str | bytes) for argument in arguments):
            raise ValueError
        value = _FUNCTIONS[name](*arguments, **keywords)
        if isinstance(value, range):
            self._count(len(value))
        is_sequence = isinstance(value, range | zip | enumerate)
        return _Array(value) if name in ("np.arange", "np.array") else list(value) if is_sequence else value

    def _turns(self, loops: list[ast.comprehension], names: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
        if not loops:
            yield names
            return
        for item in self.of(loops[0].iter, names):
            self._count(1 + len(names) // 100)
            inner = {**names, **_bound(loops[0].target, item)}
            if all(self.of(condition, inner) for condition in loops[0].ifs):
                yield from self._turns(loops[1:], inner)
