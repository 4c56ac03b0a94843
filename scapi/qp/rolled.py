"""`inline` and `subroutine` for code whose loops run a few times each.

LLVM would unroll and vectorize every one of them, which more than doubles the compile time and gains nothing.
"""

from collections.abc import Callable
from typing import Any, cast

import numba
from numba.core import compiler, lowering, typed_passes
from numba.core.compiler_machinery import register_pass

from scapi.compiled import jit
from scapi.compiled.jit import Function


class _Lower(lowering.Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "scapi_rolled_lowering"
    lowering_class = _Lower


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [(_Lowering if p is typed_passes.NativeLowering else p, name) for p, name in pipeline.passes]
        pipeline.finalize()
        return [pipeline]


def inline(function: Function) -> Function:
    return _rolled(jit.inline, function)


def subroutine(function: Function) -> Function:
    return _rolled(jit.subroutine, function)


def _rolled(decorator: Callable[[Function], Any], function: Function) -> Function:
    return cast(Function, numba.jit(function, pipeline_class=_Compiler, **decorator(function).targetoptions))
