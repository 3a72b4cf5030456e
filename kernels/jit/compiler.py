"""A compiler that optimises and translates each kernel once.

Numba turns every function into machine code, then copies its source into each caller and does it all again.
Here a function stays as LLVM source until Python asks for its address.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core import codegen
from numba.core.compiler import Compiler

JITCodeLibrary: Any = getattr(codegen, "JITCodeLibrary", object)
# Kernels have no closures and no array expressions, which these passes look for.
_NEEDLESS = {"inline_closure_likes", "nopython_rewrites", "with_lifting"}
_FIRST_PASSES = ("always_inliner", "sroa", "simplify_cfg", "instruction_combine", "refprune")


class _LazyLibrary(JITCodeLibrary):
    translated = False

    @property
    def codegen(self) -> Any:
        """Without machine code, there is no place for the address of the function's environment."""
        return self._codegen if self.translated else SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def _callees(self, seen: set[int]) -> list[Any]:
        """Each after all that it calls."""
        found = []
        for library in self._linking_libraries:
            if id(library) not in seen:
                seen.add(id(library))
                found += [*library._callees(seen), library] if isinstance(library, _LazyLibrary) else [library]
        return found

    def _get_module_for_linking(self) -> Any:
        """For code that is not ours, which expects the callees inside."""
        self._translate()
        return super()._get_module_for_linking()

    def _translate(self) -> None:
        if self.translated:
            return
        # The linker takes only what is already asked for, so callers go first.
        for library in reversed(self._callees(set())):
            self._final_module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        # Unrolling doubles the time to translate, and gains nothing here.
        tuning.loop_vectorization, tuning.loop_unrolling = True, False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        # A loop that counts references is not vectorised, so the needless counts go first.
        first = binding.create_new_module_pass_manager()
        for name in _FIRST_PASSES:
            getattr(first, f"add_{name}_pass")()
        first.run(self._final_module, builder)
        builder.getModulePassManager().run(self._final_module, builder)
        self._shared_module = None
        self._finalize_final_module()

    def _finalize_final_module(self) -> None:
        self.translated = True
        super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if any(function.name == name for function in self._final_module.functions):
            self._translate()
        return int(super().get_pointer_to_function(name)) if self.translated else 0


class LazyCompiler(Compiler):
    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].name() not in _NEEDLESS]
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        """Numba's own helpers, such as `min`, are compiled on the way, and are put off too."""
        maker = self.state.targetctx.codegen()
        before, maker._library_class = maker._library_class, _LazyLibrary
        try:
            return super().compile_extra(function)
        finally:
            maker._library_class = before


def _fits_numba() -> bool:
    """Whether every private name that is used above is still there."""
    needed = {
        JITCodeLibrary: (
            "_optimize_functions",
            "_get_module_for_linking",
            "_finalize_final_module",
            "_ensure_finalized",
        ),
        getattr(codegen, "JITCPUCodegen", None): ("_library_class", "set_env"),
        binding: ("create_pipeline_tuning_options", "create_pass_builder", "create_new_module_pass_manager"),
        getattr(binding, "ModulePassManager", None): tuple(f"add_{name}_pass" for name in _FIRST_PASSES),
    }
    if not all(hasattr(owner, name) for owner, names in needed.items() for name in names):
        return False
    # Those of instances show in the code that sets them.
    setters = [vars(kind)["__init__"] for kind in JITCodeLibrary.__mro__[:-1] if "__init__" in vars(kind)]
    setters.append(getattr(getattr(codegen, "CPUCodegen", None), "_init", _fits_numba))
    setters.append(getattr(getattr(codegen, "CPUCodegen", None), "__init__", _fits_numba))
    found = {name for setter in setters for name in getattr(setter, "__code__", _fits_numba.__code__).co_names}
    return found >= {"_codegen", "_linking_libraries", "_final_module", "_shared_module", "_tm", "_data_layout"}


# Numba's own compiles the same code, in twice the time.
COMPILER = LazyCompiler if _fits_numba() else Compiler
