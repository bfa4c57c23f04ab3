"""numba's compiler in two halves, so that no work is done twice.

The first half turns a function into LLVM's code, and stops. The second joins a kernel's functions
and makes machine code of the whole. numba by itself optimises and assembles every function, and
then does so again inside each of its callers.
"""

from collections.abc import Sequence

from llvmlite.binding import Linkage
from llvmlite.ir import Module
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, CompileResult, DefaultPassBuilder
from numba.core.compiler_machinery import PassManager
from numba.core.typed_passes import NativeLowering
from numba.core.typing import Context, Signature

from hmmvt.kernels.lowering import BriefLowering

# These serve what kernels do without: closures, `with`, `literally` and array expressions.
_SKIPPED_PASSES = {
    "WithLifting",
    "InlineClosureLikes",
    "MakeFunctionToJitFunction",
    "InlineInlinables",
    "FindLiterallyCalls",
    "LiteralUnroll",
    "LiteralPropagationSubPipelinePass",
    "NopythonRewrites",
    "AnnotateTypes",
    "IRLegalization",
}


class _Library(JITCodeLibrary):
    def _optimize_functions(self, module: Module) -> None:
        module.data_layout = self._codegen._data_layout


class _Unfinished(_Library):
    """LLVM's code for one function, and the list of the libraries that it calls."""

    def finalize(self) -> None:
        self._finalized = True


class _Whole(_Library):
    """Machine code whose only public function is the one that Python calls."""

    entry: str
    _linking_libraries: list[JITCodeLibrary]

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        # The linker leaves out what nothing has called yet, so a callee follows all its callers.
        self._linking_libraries = [
            *(other for other in self._linking_libraries if other is not library),
            library,
        ]
        if isinstance(library, _Unfinished):
            for callee in dict.fromkeys(library._linking_libraries):
                self.add_linking_library(callee)

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name != self.entry:
                function.linkage = Linkage.internal
        # A light round finds the loops' lengths. Without it, the full one unrolls too few of them.
        for options in {"opt": 1, "loop_vectorize": False}, {}:
            passes = self._codegen._module_pass_manager(**options)
            if isinstance(passes, tuple):
                passes[0].run(self._final_module, passes[1])
            else:  # numba 0.61
                passes.run(self._final_module)


class _RememberedTyping:
    """A typing context that resolves each call once. numba tries every overload at every use."""

    _signatures: dict[tuple[types.Type, tuple[types.Type, ...]], Signature | None] = {}

    def __init__(self, context: Context) -> None:
        self._context = context

    def __getattr__(self, name: str) -> object:
        return getattr(self._context, name)

    def resolve_function_type(
        self, function: types.Type, arguments: Sequence[types.Type], keywords: dict[str, types.Type]
    ) -> Signature | None:
        if keywords or not isinstance(function, types.Function | types.NumberClass):
            return self._context.resolve_function_type(function, arguments, keywords)
        key = function, tuple(arguments)
        if self._signatures.get(key) is None:
            self._signatures[key] = self._context.resolve_function_type(function, arguments, {})
        return self._signatures[key]


class FrontEnd(CompilerBase):
    """The first half."""

    def define_pipelines(self) -> list[PassManager]:
        state = self.state
        state.flags.no_compile = True
        state.typingctx = _RememberedTyping(state.typingctx)
        state.library = _Unfinished(state.targetctx.codegen(), state.func_id.func_qualname)
        manager = DefaultPassBuilder.define_nopython_pipeline(state)
        manager.passes = [
            (BriefLowering if kind is NativeLowering else kind, description)
            for kind, description in manager.passes
            if kind.__name__ not in _SKIPPED_PASSES
        ]
        manager.finalize()
        return [manager]


def finished(part: CompileResult) -> CompileResult:
    """Do the second half: make a result of `FrontEnd` into one that Python can call."""
    context, description = part.target_context, part.fndesc
    library = _Whole(context.codegen(), part.library.name)
    library.entry = description.llvm_cpython_wrapper_name
    library.enable_object_caching()
    library.add_linking_library(part.library)
    with context.push_code_library(library):
        context.create_cpython_wrapper(
            library, description, part.environment, part.call_helper, release_gil=True
        )
    entry_point = context.get_executable(library, description, part.environment)
    return part._replace(library=library, entry_point=entry_point, metadata=None)
