"""Runs a kernel's programs one after another, with a program's threads side by side in arrays."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from tests.ptx.arithmetic import OPERATIONS, ROUNDINGS, Array, convert, doubled, flushed
from tests.ptx.memory import WARP, Access, Clock, Fault, Region
from tests.ptx.parsing import TYPES, Instruction, Kernel, Operand, Type, Unsupported

Mask = NDArray[np.bool_]  # [threads]
U32, PREDICATE = TYPES["u32"], TYPES["pred"]
SPACING = 2**44  # between the addresses of regions, so that no stray access reaches another
GARBAGE = "fb"  # in every byte of registers and shared memory that nothing has written
MOST_JUMPS = 1_000_000  # in one program, before it counts as hung


@dataclass(frozen=True)
class Launch:
    kernel: Kernel
    grid: tuple[int, ...]  # x, y, z
    threads: int
    shared_bytes: int
    arguments: Sequence[int | float]
    regions: Sequence[Region]  # region n starts at the address (n + 1) * SPACING


@cache
def _constant(text: str, kind: Type, threads: int) -> Array:
    try:
        bits = int(text[2:], 16) if text[:2] in ("0f", "0d") else int(text.rstrip("U"), 0)
    except ValueError:
        raise Unsupported(f"unknown PTX operand {text}") from None
    values = np.full(threads, bits % 2**64, np.uint64)
    return values != 0 if kind == PREDICATE else values.astype(f"u{kind.itemsize}").view(kind)


class Program:
    def __init__(self, launch: Launch, number: int, registers: dict[str, Array]) -> None:
        self.launch, self.registers, self.at = launch, registers, 0
        self.thread, self.everyone = np.arange(launch.threads), np.ones(launch.threads, bool)
        self.lane = self.thread % WARP
        self.clock = Clock(number * launch.threads, np.zeros(launch.threads // WARP, np.int64))
        data = np.full(launch.shared_bytes, int(GARBAGE, 16), np.uint8)
        self.shared = Region("shared memory", data, data == data, launch.kernel.sources)

    def get(self, name: str, kind: Type) -> Array:
        value = self.registers.get(name)
        if value is None:
            return _constant(name, kind, self.launch.threads)
        if value.itemsize != kind.itemsize:
            value = value.astype(f"u{kind.itemsize}")
        return value.view(kind)

    def put(self, name: str, value: Array, active: Mask) -> None:
        if name != "_":
            old = self.registers[name]
            new = (value.view if value.itemsize == old.itemsize else value.astype)(old.dtype)
            self.registers[name] = new if active is self.everyone else np.where(active, new, old)

    def address(self, operand: Operand) -> NDArray[np.int64]:
        return self.registers[operand[0]].astype(np.int64) + sum(map(int, operand[1:]))

    def accesses(self, addresses: Array, size: int, active: Mask) -> list[tuple[Region, Access]]:
        """Sorts the active threads by the region that they address."""
        regions, threads = self.launch.regions, np.flatnonzero(active)
        addresses, instruction = addresses[threads], self.launch.kernel.code[self.at]
        if "shared" in instruction.name:
            return [(self.shared, Access(threads, addresses, size, self.at, self.clock))]
        numbers, found = (addresses + SPACING // 2) // SPACING, []
        for number in set(numbers.tolist()):
            if not 0 < number <= len(regions):
                raise Fault(f"out of bounds: an address in no tensor at {instruction.source}")
            offsets = addresses[numbers == number] - number * SPACING
            access = Access(threads[numbers == number], offsets, size, self.at, self.clock)
            found.append((regions[number - 1], access))
        return found

    def load(self, addresses: Array, size: int, active: Mask) -> NDArray[np.uint8]:
        values = np.zeros((len(active), size), np.uint8)
        for region, access in self.accesses(addresses, size, active):
            values[access.threads] = region.read(access)
        return values

    def store(self, addresses: Array, values: NDArray[np.uint8], active: Mask) -> None:
        for region, access in self.accesses(addresses, values.shape[1], active):
            region.write(access, values[access.threads])

    def run(self) -> None:
        """Threads that a branch has parted run in turns, the earliest instruction first."""
        code, labels = self.launch.kernel.code, self.launch.kernel.labels
        waiting = {0: self.everyone}
        for _ in range(MOST_JUMPS):
            if not waiting:
                return
            at = next((at for at in sorted(waiting) if self._ready(code[at], waiting[at])), None)
            if at is None:
                places = (f"{mask.sum()} at {code[at].source}" for at, mask in waiting.items())
                raise Fault(
                    f"divergent barrier or shuffle: of {self.launch.threads} threads, "
                    f"{' and '.join(places)} wait for others that never come"
                )
            group = waiting.pop(at)
            group = self.everyone if group.all() else group
            while True:
                self.at, instruction, active = at, code[at], group
                if instruction.guard:
                    active = group & (self.registers[instruction.guard] != instruction.negated)
                if instruction.name in ("bra", "ret", "exit"):
                    moves = [(labels[label], active) for (label,) in instruction.operands]
                    moves.append((at + 1, group & ~active))
                    break
                if active is group or active.any():
                    if active is not group and not self._ready(instruction, active):
                        raise Fault(f"divergent barrier or shuffle at {instruction.source}")
                    HANDLERS[instruction.name](self, instruction, active)
                at += 1
                if group is not self.everyone:
                    moves = [(at, group)]
                    break
            for target, mask in moves:
                if mask.any():
                    waiting[target] = waiting.get(target, mask) | mask
        raise Fault(f"hung: still running at {code[self.at].source} after {MOST_JUMPS} jumps")

    def _ready(self, instruction: Instruction, group: Mask) -> bool:
        if instruction.name in ("bar.sync", "barrier.sync"):
            return bool(group.all())
        if ".sync" in instruction.name:
            warps = group.reshape(-1, WARP)
            return bool((warps == warps[:, :1]).all())
        return True


def _compute(program: Program, instruction: Instruction, active: Mask) -> None:
    (letters, function), own = OPERATIONS[instruction.name], instruction.types[0]
    (target,), *sources = instruction.operands
    values = [
        program.get(name, own if letter == "t" else _OTHER_TYPES.get(letter) or doubled(own))
        for letter, (name,) in zip(letters, sources, strict=True)
    ]
    if ".ftz" in instruction.opcode:
        program.put(target, flushed(function(*map(flushed, values))), active)
    else:
        program.put(target, function(*values), active)


def _convert(program: Program, instruction: Instruction, active: Mask) -> None:
    ((target,), (source,)), (new, old) = instruction.operands, instruction.types
    value, rounding = program.get(source, old), ROUNDINGS[instruction.name]
    value = flushed(value) if ".ftz" in instruction.opcode else value
    program.put(target, convert(rounding(value), new), active)


def _bytes(program: Program, names: Operand, kind: Type) -> NDArray[np.uint8]:
    return np.stack([program.get(name, kind) for name in names], axis=1).view(np.uint8)


def _spread(program: Program, names: Operand, values: Array, active: Mask) -> None:
    for name, column in zip(names, values.T, strict=True):
        program.put(name, column.copy(), active)


def _move(program: Program, instruction: Instruction, active: Mask) -> None:
    """Also packs a vector into a register, and unpacks it."""
    (targets, sources), (kind,) = instruction.operands, instruction.types
    if len(targets) == len(sources) == 1:
        program.put(targets[0], program.get(sources[0], kind), active)
    else:
        old, new = (np.dtype(f"u{kind.itemsize // len(names)}") for names in (sources, targets))
        _spread(program, targets, _bytes(program, sources, old).view(new), active)


def _load(program: Program, instruction: Instruction, active: Mask) -> None:
    (targets, address), (kind,) = instruction.operands, instruction.types
    values = program.load(program.address(address), len(targets) * kind.itemsize, active)
    _spread(program, targets, values.view(kind), active)


def _store(program: Program, instruction: Instruction, active: Mask) -> None:
    (address, sources), (kind,) = instruction.operands, instruction.types
    program.store(program.address(address), _bytes(program, sources, kind), active)


def _matrices(program: Program, instruction: Instruction, active: Mask) -> None:
    """`ldmatrix` and `stmatrix`. Lane 8m + r holds the address of row r of the 8 x 8 matrix m, and
    each lane has two neighbours from every matrix, in a row or (`.trans`) in a column."""
    loading, across = instruction.name.startswith("ld"), "trans" in instruction.name
    names, address = instruction.operands[:: 1 if loading else -1]
    rows, lane = program.address(address), program.lane
    for matrix, name in enumerate(names):
        halves = _bytes(program, (name,), U32).reshape(-1, 2, 2)
        for half in range(2):
            row, column = (lane // 4, lane % 4 * 2 + half)[:: -1 if across else 1]
            addresses = rows[program.thread - lane + 8 * matrix + row] + 2 * column
            if loading:
                halves[:, half] = program.load(addresses, 2, active)
            else:
                program.store(addresses, halves[:, half], active)
        if loading:
            program.put(name, halves.ravel().view(U32), active)


def _atomic(program: Program, instruction: Instruction, active: Mask) -> None:
    (*targets, address, (source,)), (kind,) = instruction.operands, instruction.types
    values, combine = program.get(source, kind).copy(), _combiner(instruction)
    for region, access in program.accesses(program.address(address), kind.itemsize, active):
        values[access.threads] = region.update(access, combine, values[access.threads])
    for (target,) in targets:
        program.put(target, values, active)


def _combiner(instruction: Instruction) -> Callable[..., Array]:
    return OPERATIONS[instruction.name.rpartition(".")[2]][1]


def _whole_warp(program: Program, instruction: Instruction) -> None:
    if (program.get(instruction.operands[-1][0], U32) != 2**WARP - 1).any():
        raise Unsupported(f"{instruction.opcode} among part of a warp at {instruction.source}")


def _shuffle(program: Program, instruction: Instruction, active: Mask) -> None:
    _whole_warp(program, instruction)
    (target, *flags), *sources, _ = instruction.operands
    value, step, control = (program.get(name, U32) for (name,) in sources)
    lane, step, segment = program.lane, step & 31, control >> 8 & 31
    bound = lane & segment | control & 31 & ~segment
    mode = instruction.name.rpartition(".")[2]
    lanes = {"up": lane - step, "down": lane + step, "bfly": lane ^ step}
    other = lanes.get(mode, lane & segment | step & ~segment)
    inside = other >= bound if mode == "up" else other <= bound
    program.put(target, value[program.thread + np.where(inside, other - lane, 0)], active)
    for flag in flags:
        program.put(flag, inside, active)


def _reduce(program: Program, instruction: Instruction, active: Mask) -> None:
    _whole_warp(program, instruction)
    (target,), (source,), _ = instruction.operands
    values = program.get(source, instruction.types[0])
    while len(values) * WARP > len(active):
        values = _combiner(instruction)(values[::2], values[1::2])
    program.put(target, values.repeat(WARP), active)


def _ballot(program: Program, instruction: Instruction, active: Mask) -> None:
    _whole_warp(program, instruction)
    (target,), (source,), _ = instruction.operands
    votes = np.packbits(program.get(source, PREDICATE), bitorder="little")
    program.put(target, votes.view(U32).repeat(WARP), active)


def _barrier(program: Program, instruction: Instruction, active: Mask) -> None:
    if len(instruction.operands) > 1:
        raise Unsupported(f"{instruction.opcode} among part of a program at {instruction.source}")
    program.clock.barrier = program.clock.now


def _warp_barrier(program: Program, instruction: Instruction, active: Mask) -> None:
    _whole_warp(program, instruction)
    program.clock.warp_barriers[active[::WARP]] = program.clock.now


_OTHER_TYPES = {"u": U32, "p": PREDICATE}
_SPACES, _COMBINERS = ("global", "shared"), ("add", "min", "max", "and", "or", "xor")
HANDLERS: dict[str, Callable[[Program, Instruction, Mask], None]] = {
    **dict.fromkeys(OPERATIONS, _compute),
    **dict.fromkeys(ROUNDINGS, _convert),
    **dict.fromkeys(("mov", "ld.param"), _move),
    **{f"ld.{space}": _load for space in _SPACES},
    **{f"st.{space}": _store for space in _SPACES},
    **{f"{op}matrix.sync{way}.shared": _matrices for op in ("ld", "st") for way in ("", ".trans")},
    **{".".join(name): _atomic for name in itertools.product(("atom", "red"), _SPACES, _COMBINERS)},
    **{f"shfl.sync.{mode}": _shuffle for mode in ("up", "down", "bfly", "idx")},
    **{f"redux.sync.{name}": _reduce for name in _COMBINERS},
    "vote.sync.ballot": _ballot,
    **dict.fromkeys(("bar.sync", "barrier.sync"), _barrier),
    "bar.warp.sync": _warp_barrier,
}


def execute(launch: Launch) -> None:
    kernel, full = launch.kernel, partial(np.full, launch.threads)
    known = {*HANDLERS, "bra", "ret", "exit"}
    if unknown := {each.opcode: each for each in kernel.code if each.name not in known}:
        listed = (f'{each.opcode} ("{each.name}", {each.source})' for each in unknown.values())
        raise Unsupported(
            f"unknown PTX instruction in {kernel.name}: {', '.join(listed)}. Add the name in "
            "quotes to OPERATIONS in arithmetic.py, or to HANDLERS in machine.py"
        )
    garbage = {kind: _constant(f"0x{GARBAGE * 8}", kind, launch.threads) for kind in TYPES.values()}
    registers = {name: garbage[kind] for name, kind in kernel.registers.items()}
    # After the kernel's own arguments come Triton's scratch pointers, which stay null.
    arguments = itertools.chain(launch.arguments, itertools.repeat(0))
    for (name, kind), value in zip(kernel.parameters.items(), arguments, strict=False):
        bits = np.array(value, f"f{kind.itemsize}") if isinstance(value, float) else None
        registers[name] = full(value % 2**64, np.uint64) if bits is None else full(bits)
    thread = np.arange(launch.threads, dtype=U32)
    registers |= {"%tid.x": thread, "%laneid": thread % WARP, "global_smem": thread * 0}
    for number, place in enumerate(np.ndindex(launch.grid)):
        for axis, index, size in zip("xyz", place, launch.grid, strict=True):
            registers |= {f"%ctaid.{axis}": full(index, U32), f"%nctaid.{axis}": full(size, U32)}
        try:
            with np.errstate(all="ignore"):
                Program(launch, number, registers.copy()).run()
        except Fault as fault:
            raise Fault(f"{kernel.name}, program {place}: {fault}") from None
