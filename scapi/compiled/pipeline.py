"""How kernels differ from plain Numba: an index is never negative, and loops stay as they are written.

Most loops here run a few times each. LLVM would unroll and vectorize every one of them, which more than doubles the
compile time and gains nothing.
"""

from typing import Any

from llvmlite.ir import MDValue
from numba import types
from numba.core import compiler, ir, lowering, typed_passes
from numba.core.compiler_machinery import register_pass


def _unsigned(signature: Any) -> Any:
    """Numba wraps a signed index around, at three instructions an access."""
    array, index, *value = signature.args
    parts = list(index) if isinstance(index, types.BaseTuple) else [index]
    if not (isinstance(array, types.Array) and all(isinstance(part, types.Integer) for part in parts)):
        return signature
    unsigned = types.UniTuple(types.uintp, len(parts)) if isinstance(index, types.BaseTuple) else types.uintp
    return signature.replace(args=(array, unsigned, *value))


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")
        if not self.flags.forceinline:  # or a kernel would merge into Python's wrapper, and take its attributes
            self.function.attributes.add("noinline")

    def lower_block(self, block: Any) -> None:
        super().lower_block(block)
        last = block.terminator
        if isinstance(last, ir.Jump | ir.Branch) and any(map(self._heads_loop, last.get_targets())):
            module = self.module
            # LLVM knows a loop's options by a node that names itself first.
            options = MDValue(module, [module.add_metadata(["llvm.loop.unroll.disable"])], str(len(module.metadata)))
            options.operands = (options, *options.operands)
            self.builder.block.terminator.set_metadata("llvm.loop", options)

    def _heads_loop(self, label: int) -> bool:
        return any(self.blocks[label].find_exprs("iternext"))

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        return super().lower_getitem(resty, expr, value, index, _unsigned(signature))

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        return super().lower_setitem(target_var, index_var, value_var, _unsigned(signature))


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "scapi_lowering"
    lowering_class = _Lower


class Pipeline(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [(_Lowering if p is typed_passes.NativeLowering else p, name) for p, name in pipeline.passes]
        pipeline.finalize()
        return [pipeline]
