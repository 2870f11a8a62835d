"""Turns routines into programs: once for each set of shapes, side by side, and through the cache.

Compiling ahead, the compiler's options and storing only save time, and lean on parts of JAX that
may change. Whichever of them it refuses is done without, down to plain `jax.jit`.
"""

import collections
import contextlib
import dataclasses
import functools
import importlib
import pickle
import secrets
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding
from jax.tree_util import PyTreeDef

from jaxsens import _machine
from jaxsens._runtime.programs import cache
from jaxsens._runtime.programs.recipe import Recipe, Shape, shapes_of
from jaxsens._runtime.resources import AXIS
from jaxsens._runtime.settings import float64
from jaxsens.core._parts import HostOrDevice, PyTree

_MAX_PROGRAMS = 400

# From the leaves of a routine's arguments, and then its scratch arrays, to those of its result.
Executable = Callable[..., Sequence[jax.Array]]


@dataclasses.dataclass(eq=False)
class Program:
    """A routine that is compiled, or soon will be."""

    recipe: Recipe
    structure: PyTreeDef  # of the routine's result
    shapes: tuple[Shape, ...]  # of that result's leaves
    executable: "Future[Executable]"
    unproven: Path | None = None  # the entry that it was loaded from, until it has run once
    plain: Executable | None = None  # what stands in for an executable that JAX would not run

    @functools.cached_property
    def outputs(self) -> PyTree:
        """The routine's result, as shapes."""
        skipped = self.recipe.sharded
        return self.structure.unflatten(
            _abstract((size[skipped:], kind)) for size, kind in self.shapes
        )

    @functools.cached_property
    def scratches(self) -> list[Shape]:
        """The arrays that it takes after the routine's arguments, to write results into."""
        return [kind for kind in self.shapes if kind == self.recipe.scratch]

    def __call__(self, leaves: list[HostOrDevice]) -> PyTree:
        executable = self.plain or self.executable.result()
        try:
            results = executable(*leaves)
            if self.unproven:  # Faulty machine code shows only when it has run.
                results, self.unproven = jax.block_until_ready(results), None
        except Exception as error:
            # The other processes of a mesh would not take part in a second run.
            midway = self.recipe.multi_process and isinstance(error, jax.errors.JaxRuntimeError)
            if executable is self.plain or midway:
                raise
            results = self._fall_back(leaves)
        return self.structure.unflatten(results)

    def _fall_back(self, leaves: list[HostOrDevice]) -> Sequence[jax.Array]:
        given = leaves[: len(self.recipe.shapes)]  # The failed call may have used up the rest.
        plain = _trace(self.recipe, stored=False).plain()
        results = plain(*given, *(np.empty(*kind) for kind in self.scratches))
        if self.unproven:
            cache.remove(self.unproven)
        self.plain, self.unproven = plain, None
        return results


_programs: collections.OrderedDict[Recipe, Program] = collections.OrderedDict()
_lock = threading.RLock()


def program(recipe: Recipe, announce: Callable[[], None]) -> Program:
    """Find the program, or start to load or compile it. `announce` is called before compiling."""
    with _lock:
        found = _programs.get(recipe)
        if found is None or (found.executable.done() and found.executable.exception()):
            with float64():
                path = _entry(recipe)
                found = _load(recipe, path) or _compile(recipe, path, announce)
            _programs[recipe] = found
        _programs.move_to_end(recipe)
        if len(_programs) > _MAX_PROGRAMS:
            _programs.popitem(last=False)
        return found


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(_machine.cores(), 16), thread_name_prefix="jaxsens-compile")


class _Traced(NamedTuple):
    """A recipe as a function of leaves."""

    recipe: Recipe
    jit: Callable[..., jax.stages.Wrapped]  # takes further arguments of `jax.jit`
    arguments: list[jax.ShapeDtypeStruct]
    structure: PyTreeDef
    shapes: tuple[Shape, ...]

    def lower(self) -> jax.stages.Lowered | None:
        with contextlib.suppress(Exception):
            return self.jit().lower(*self.arguments)
        return None

    def plain(self) -> Executable:
        """It is compiled when it is first called. A fault of the routine itself is raised then."""
        safeguards = self.recipe.safeguards
        taken = safeguards and _compiler_takes(tuple(safeguards.items()))
        jitted = self.jit(compiler_options=safeguards) if taken else self.jit()
        # A Python number would be weakly typed, unlike in the traced routine.
        return lambda *leaves: jitted(*(v if hasattr(v, "dtype") else np.array(v) for v in leaves))


@functools.cache
def _compiler_takes(options: tuple[tuple[str, str], ...]) -> bool:
    with contextlib.suppress(Exception):
        jax.jit(lambda x: -x, compiler_options=dict(options))(np.zeros(1))
        return True
    return False


def _compile(recipe: Recipe, path: Path | None, announce: Callable[[], None]) -> Program:
    """Trace here, and compile in the pool: that part releases the interpreter lock."""
    announce()
    traced = _trace(recipe, stored=path is not None)
    building = _pool().submit(_build, traced, traced.lower(), path)
    return Program(recipe, traced.structure, traced.shapes, building)


def _build(traced: _Traced, lowered: jax.stages.Lowered | None, path: Path | None) -> Executable:
    with float64():
        executable = None
        with contextlib.suppress(Exception):
            executable = None if lowered is None else lowered.compile(traced.recipe.options)
        if executable is None:
            return traced.plain()
    if path is not None:
        with contextlib.suppress(Exception):
            code = _serialiser().serialize(executable)
            cache.write(path, pickle.dumps((traced.structure, traced.shapes, code)))
    return executable


def _serialiser() -> ModuleType:
    return importlib.import_module("jax.experimental.serialize_executable")


def _trace(recipe: Recipe, *, stored: bool) -> _Traced:
    structures = []
    count = recipe.structure.children()[0].num_leaves

    def run(*leaves: jax.Array) -> list[jax.Array]:
        shared, own = recipe.structure.unflatten(leaves)
        routine = functools.partial(recipe.routine, *shared)
        results, structure = jax.tree.flatten(jax.vmap(routine)(*own) if own else routine())
        structures.append(structure)
        return results

    mesh, arguments = isinstance(recipe.where, Mesh), list(map(_abstract, recipe.shapes))
    inputs: list[Sharding] = [_on_device(recipe.devices[0])] * (len(arguments) + 1)
    function: Executable = run
    if recipe.sharded:
        count, size = 0, len(recipe.devices)
        arguments = [_abstract(((size, *shape), dtype)) for shape, dtype in recipe.shapes]

        def function(*leaves: jax.Array) -> list[jax.Array]:
            return [jnp.asarray(result)[None] for result in run(*(leaf[0] for leaf in leaves))]

    if mesh:
        specs = [PartitionSpec() if i < count else PartitionSpec(AXIS) for i in range(len(inputs))]
        inputs = [NamedSharding(recipe.where, spec) for spec in specs]
        function = jax.shard_map(
            function,
            mesh=recipe.where,
            in_specs=tuple(specs[:-1]),
            out_specs=specs[-1],
            check_vma=False,
        )
    inner, output = jax.jit(function), inputs.pop()
    shapes = shapes_of(inner.eval_shape(*arguments))
    scratches = [_abstract(kind) for kind in shapes if kind == recipe.scratch]

    def named(*leaves: jax.Array) -> Sequence[jax.Array]:
        return inner(*leaves[: len(arguments)])

    named.__name__ = recipe.routine.__name__
    if stored and getattr(jax.config, "jax_compilation_cache_dir", None):
        # What comes out of JAX's own cache loses its machine code when it is stored again.
        named.__name__ += f"_{secrets.token_hex(8)}"
    jit = functools.partial(
        jax.jit,
        named,
        in_shardings=(*inputs, *[output] * len(scratches)),
        out_shardings=output,
        donate_argnums=range(len(inputs), len(inputs) + len(scratches)),
        keep_unused=bool(scratches),
    )
    return _Traced(recipe, jit, [*arguments, *scratches], structures[-1], shapes)


def _on_device(device: object) -> Sharding:
    """JAX 0.12 deprecates the class in favour of this function."""
    make = getattr(jax.sharding, "make_single_device_sharding", None)
    return make(device) if make else jax.sharding.SingleDeviceSharding(device)


def _abstract(kind: Shape) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(*kind)


def _load(recipe: Recipe, path: Path | None) -> Program | None:
    stored = None if path is None else cache.read(path)
    if stored is None:
        return None
    try:
        structure, shapes, (code, inputs, outputs) = pickle.loads(stored)
    except Exception:
        return None

    def finish() -> Executable:
        devices = recipe.devices
        with float64():
            with contextlib.suppress(Exception):
                load = _serialiser().deserialize_and_load
                return load(code, inputs, outputs, devices[0].client, devices)
            traced = _trace(recipe, stored=True)
            return _build(traced, traced.lower(), path)

    return Program(recipe, structure, shapes, _pool().submit(finish), unproven=path)


def _entry(recipe: Recipe) -> Path | None:
    """The cache's key covers this package's source alone, so no one else's code is stored."""
    with contextlib.suppress(Exception):
        if not (recipe.foreign or recipe.multi_process):
            return cache.entry(recipe.describe())
    return None
