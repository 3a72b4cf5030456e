"""A compiler that optimises and translates each kernel once, in half the time that Numba's own takes.

Numba turns every function into machine code, then copies its source into each caller and does it all again.
Here a function stays as LLVM source until Python asks for its address.
"""

from types import SimpleNamespace
from typing import Any

from llvmlite import binding
from numba.core.codegen import JITCodeLibrary, JITCPUCodegen
from numba.core.compiler import Compiler

# Kernels have no closures and no array expressions, which these passes of Numba look for.
_NEEDLESS_PASSES = {"inline_closure_likes", "nopython_rewrites", "with_lifting"}
# LLVM does not vectorise a loop that counts references, so these passes first remove the needless counts.
_FIRST_PASSES = ("always_inliner", "sroa", "simplify_cfg", "instruction_combine", "refprune")


def _optimise(module: Any, target_machine: Any) -> None:
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = True
    # Unrolling doubles the time to translate, and gains nothing here.
    tuning.loop_unrolling = False
    builder = binding.create_pass_builder(target_machine, tuning)
    first_passes = binding.create_new_module_pass_manager()
    for name in _FIRST_PASSES:
        getattr(first_passes, f"add_{name}_pass")()
    first_passes.run(module, builder)
    builder.getModulePassManager().run(module, builder)


class _LazyLibrary(JITCodeLibrary):
    """The code of one function, which is linked, optimised and translated only on demand."""

    is_linked = False
    is_translated = False

    @property
    def codegen(self) -> Any:
        if self.is_translated:
            return self._codegen
        # Without machine code, there is no place for the address of the function's environment.
        return SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def callees(self, seen: set[int]) -> list[Any]:
        """Return the libraries that this one needs, each after all those that it calls."""
        libraries = []
        for library in self._linking_libraries:
            if id(library) in seen:
                continue
            seen.add(id(library))
            if isinstance(library, _LazyLibrary):
                libraries += library.callees(seen)
            libraries.append(library)
        return libraries

    def _link_callees(self) -> None:
        if self.is_linked:
            return
        # The linker takes only what is already asked for, so callers go first.
        for library in reversed(self.callees(set())):
            self._final_module.link_in(JITCodeLibrary._get_module_for_linking(library), preserve=True)
        self._shared_module = None
        self.is_linked = True

    def _get_module_for_linking(self) -> Any:
        """Return the module for Numba's own compiler, which expects the callees inside it."""
        self._link_callees()
        return super()._get_module_for_linking()

    def _translate(self) -> None:
        if self.is_translated:
            return
        self._link_callees()
        _optimise(self._final_module, self._codegen._tm)
        self._shared_module = None
        self._finalize_final_module()

    def _finalize_final_module(self) -> None:
        self.is_linked = True
        self.is_translated = True
        super()._finalize_final_module()

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        if any(function.name == name for function in self._final_module.functions):
            self._translate()
        return int(super().get_pointer_to_function(name)) if self.is_translated else 0


class LazyCompiler(Compiler):
    """Numba's compiler, with lazy libraries and without the passes that kernels do not need."""

    def define_pipelines(self) -> Any:
        (pipeline,) = super().define_pipelines()
        pipeline.passes = [entry for entry in pipeline.passes if entry[0].name() not in _NEEDLESS_PASSES]
        return [pipeline]

    def compile_extra(self, function: Any) -> Any:
        """Compile a function. Numba's own helpers, such as `min`, are compiled on the way, and are lazy too."""
        codegen = self.state.targetctx.codegen()
        usual_class = codegen._library_class
        codegen._library_class = _LazyLibrary
        try:
            return super().compile_extra(function)
        finally:
            codegen._library_class = usual_class


def _attribute_names(kind: type) -> set[str]:
    """Return the names of a class's attributes. Those of its instances show in the code that sets them."""
    names = set(dir(kind))
    for ancestor in kind.__mro__[:-1]:
        for setter in ("__init__", "_init"):
            if setter in vars(ancestor):
                names.update(vars(ancestor)[setter].__code__.co_names)
    return names


def _require_internals() -> None:
    """Raise an error if Numba lacks a private name that is used above.

    This cannot wait for a compilation to fail. By then Numba would be keeping some of its own helpers in lazy
    libraries that cannot be linked, and the fallback would fail too.
    """
    library_methods = {"_optimize_functions", "_get_module_for_linking", "_finalize_final_module", "_ensure_finalized"}
    needed = {
        JITCodeLibrary: library_methods | {"_codegen", "_linking_libraries", "_final_module", "_shared_module"},
        JITCPUCodegen: {"_library_class", "set_env", "_tm", "_data_layout"},
    }
    for kind, names in needed.items():
        if missing := names - _attribute_names(kind):
            raise AttributeError(f"{kind.__name__} has no {', '.join(sorted(missing))}")


_require_internals()
