"""A kernel's *host twin*: its PTX, translated instruction by instruction into code for this CPU.

So the tests run the very text that a GPU would get, and a fault of LLVM's PTX shows too. It follows
NVIDIA's *Parallel Thread Execution ISA*, for the instructions that LLVM makes of our loops. Threads
run one after another, so a log of their accesses is kept, in which a race can be found.
"""

import ctypes
import pathlib
import re

import numpy as np
from llvmlite import ir

from jaxclone.simulate.native.compiler import machine

#: CUDA's own codes.
MISALIGNED, TRAPPED = 716, 719
READ, READ_AS_CONSTANT, WRITE = range(3)
ACCESS = np.dtype([(name, np.int64) for name in ("thread", "address", "bytes", "kind")])
_WORD, _FLAG = ir.IntType(64), ir.IntType(1)
_REGISTERS = "%tid.x", "%ctaid.x", "%ctaid.y"
_PLAIN = {"add": "add", "sub": "sub", "mul": "mul", "and": "and_", "or": "or_", "xor": "xor"}
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}


def _type(name):
    floats = {"f32": ir.FloatType(), "f64": ir.DoubleType()}
    return _FLAG if name == "pred" else floats.get(name) or ir.IntType(_bits(name))


def _bits(name):
    return 1 if name == "pred" else int(name[1:])


def _at(builder, address, kind=_WORD):
    return builder.inttoptr(address, kind.as_pointer())


class _Thread:
    """The function ``thread(parameters, log, number, tid.x, ctaid.x, ctaid.y) -> status``."""

    def __init__(self, module, ptx):
        self.function = ir.Function(module, ir.FunctionType(_WORD, [_WORD] * 6), "thread")
        self.entry = ir.IRBuilder(self.function.append_basic_block())
        first = self.function.append_basic_block()
        self.b, self.cells, self.labels = ir.IRBuilder(first), {}, {}
        self.parameters, self.log, self.number, *grid = self.function.args
        for name, value in zip(_REGISTERS, grid, strict=True):
            self.write(name, value)
        body = re.sub(r"//.*", "", ptx[ptx.index("{") :])
        for statement in re.split(r";|(?<=:)\s", body):
            self.translate(statement.lstrip("{} \n\t"))
        self.b.unreachable()
        self.entry.branch(first)

    def cell(self, register):
        if register not in self.cells:
            self.cells[register] = self.entry.alloca(_WORD)
        return self.cells[register]

    def label(self, name):
        if name not in self.labels:
            self.labels[name] = self.function.append_basic_block()
        return self.labels[name]

    def resize(self, value, bits, signed=False):
        change = self.b.trunc if bits < value.type.width else self.b.sext if signed else self.b.zext
        return change(value, ir.IntType(bits))

    def read(self, operand, kind):
        if re.match(r"0[fd]", operand):
            word = _WORD(int(operand[2:], 16))
        elif re.match(r"-?\d", operand):
            word = _WORD(int(operand.removesuffix("U"), 0))
        else:
            word = self.b.load(self.cells[operand])
        return self.b.bitcast(self.resize(word, _bits(kind)), _type(kind))

    def write(self, register, value, signed=False):
        if not isinstance(value.type, ir.IntType):
            value = self.b.bitcast(value, ir.IntType(64 if value.type == ir.DoubleType() else 32))
        self.b.store(self.resize(value, 64, signed), self.cell(register))

    def intrinsic(self, name, *values):
        kind = values[0].type
        form = ir.FunctionType(kind, [value.type for value in values])
        return self.b.call(self.b.module.declare_intrinsic(f"llvm.{name}", [kind], form), values)

    def leave(self, end):
        end()
        self.b.position_at_end(self.function.append_basic_block())

    def translate(self, statement):
        if depot := re.match(r"\.local \.align (\d+) \.b8\s+(\w+)\[(\d+)]", statement):
            # A stack starts with rubbish in it.
            kind = ir.ArrayType(ir.IntType(8), int(depot[3]))
            room = self.entry.alloca(kind)
            room.align = int(depot[1])
            rubbish = room.type.pointee.element(-1), _WORD(kind.count), _FLAG(0)
            start = self.b.bitcast(room, kind.element.as_pointer())
            fill = self.b.module.declare_intrinsic("llvm.memset", [start.type, _WORD])
            self.b.call(fill, [start, *rubbish])
            self.write(depot[2], self.b.ptrtoint(room, _WORD))
        elif statement.startswith(".reg"):
            for name, count in re.findall(r"(%?\w+)(?:<(\d+)>)?$", statement):
                for register in [f"{name}{n}" for n in range(int(count or 0))] or [name]:
                    self.cell(register)
        elif statement.endswith(":"):
            self.b.branch(self.label(statement[:-1]))
            self.b.position_at_end(self.label(statement[:-1]))
        elif guard := re.match(r"@(!?)(%\w+)\s+(.*)", statement, re.S):
            flag = self.read(guard[2], "pred")
            with self.b.if_then(self.b.not_(flag) if guard[1] else flag):
                self.translate(guard[3])
        elif statement and not statement.startswith(".pragma"):
            instruction, *rest = statement.split(None, 1)
            operands = re.findall(r"\{[^}]*}|[^,\s]+", "".join(rest))
            name, *modes = instruction.split(".")
            if hasattr(self, f"do_{name}"):
                getattr(self, f"do_{name}")(modes, *operands)
            else:
                values = [self.read(operand, modes[-1]) for operand in operands[1:]]
                compute = self.on_floats if modes[-1][0] == "f" else self.on_integers
                self.write(operands[0], compute(name, modes, *values))

    def on_floats(self, name, modes, a, *others):
        if name in ("neg", "abs"):
            return self.b.fneg(a) if name == "neg" else self.intrinsic("fabs", a)
        # Without "rn" the driver could round otherwise, or join two operations into one.
        assert modes[:-1] == ["rn"], f"{name}.{modes} may spoil a compensated sum"
        if name in ("fma", "sqrt"):
            return self.intrinsic(name, a, *others)
        if name == "rcp":
            return self.b.fdiv(a.type(1), a)
        return getattr(self.b, f"f{name}")(a, *others)

    def on_integers(self, name, modes, a, *others):
        b, bits, signed = self.b, a.type.width, modes[-1][0] == "s"
        if name == "mul" and modes[0] != "lo":
            product = b.mul(*(self.resize(x, 2 * bits, signed) for x in (a, *others)))
            high = b.trunc(b.lshr(product, product.type(bits)), a.type)
            return {"wide": product, "hi": high}[modes[0]]
        if name in _PLAIN:
            return getattr(b, _PLAIN[name])(a, *others)
        if name in ("min", "max", "div", "rem"):
            both = f"{'s' if signed else 'u'}{name}"
            return (
                self.intrinsic(both, a, *others) if name[0] == "m" else getattr(b, both)(a, *others)
            )
        if name == "abs":
            return b.select(b.icmp_signed("<", a, a.type(0)), b.neg(a), a)
        if name == "popc":
            return b.ctpop(a)
        return {"neg": b.neg, "not": b.not_}[name](a)

    def do_mad(self, modes, result, a, b, c):
        factors = (self.read(x, modes[-1]) for x in (a, b))
        product = self.on_integers("mul", modes, *factors)
        self.write(result, self.b.add(product, self.read(c, f"b{product.type.width}")))

    def shifted(self, how, value, places):
        """A shift by the width or more leaves nothing of the value."""
        wide = self.resize(value, 128, how == "ashr")
        places = self.intrinsic("umin", places, places.type(value.type.width))
        return self.b.trunc(getattr(self.b, how)(wide, self.resize(places, 128)), value.type)

    def do_shl(self, modes, result, a, places):
        self.write(result, self.shifted("shl", self.read(a, modes[0]), self.read(places, "u32")))

    def do_shr(self, modes, result, a, places):
        how = "ashr" if modes[0][0] == "s" else "lshr"
        self.write(result, self.shifted(how, self.read(a, modes[0]), self.read(places, "u32")))

    def do_shf(self, modes, result, *operands):
        assert modes[1] == "wrap"
        low, high, places = (self.read(operand, "b32") for operand in operands)
        self.write(result, self.intrinsic(f"fsh{modes[0]}", high, low, places))

    def do_bfe(self, modes, result, a, start, length):
        value, length = self.read(a, modes[0]), int(length)
        field = self.resize(self.b.lshr(value, value.type(int(start))), length)
        self.write(result, field, modes[0][0] == "s")

    def do_prmt(self, modes, result, low, high, selector):
        b, selector, word = self.b, int(selector.removesuffix("U"), 0), _WORD(0)
        assert modes == ["b32"]
        low, high = (self.resize(self.read(x, "b32"), 64) for x in (low, high))
        for place in range(4):
            nibble = selector >> 4 * place & 15
            byte = self.resize(
                b.lshr(b.or_(low, b.shl(high, _WORD(32))), _WORD(8 * (nibble & 7))), 8
            )
            byte = b.ashr(byte, byte.type(7)) if nibble & 8 else byte
            word = b.or_(word, b.shl(self.resize(byte, 64), _WORD(8 * place)))
        self.write(result, word)

    def do_setp(self, modes, result, *operands):
        (test, kind), b = modes, self.b
        values = [self.read(operand, kind) for operand in operands]
        if test in ("nan", "num"):
            flag = b.fcmp_unordered("uno", *values)
            flag = flag if test == "nan" else b.not_(flag)
        elif kind[0] == "f":
            flag = (b.fcmp_unordered if test[2:] else b.fcmp_ordered)(_ORDERS[test[:2]], *values)
        else:
            flag = (b.icmp_signed if kind[0] == "s" else b.icmp_unsigned)(_ORDERS[test], *values)
        self.write(result, flag)

    def do_selp(self, modes, result, a, b, flag):
        values = (self.read(operand, modes[0]) for operand in (a, b))
        self.write(result, self.b.select(self.read(flag, "pred"), *values))

    def do_mov(self, modes, result, source):
        bits = _bits(modes[0])
        if result[0] == "{":
            parts = re.findall(r"[%\w]+", result)
            for n, part in enumerate(parts):
                shifted = self.b.lshr(self.read(source, "b64"), _WORD(n * bits // len(parts)))
                self.write(part, shifted)
        elif source[0] == "{":
            parts, word = re.findall(r"[-%\w]+", source), _WORD(0)
            for n, part in enumerate(parts):
                value = self.resize(self.read(part, f"b{bits // len(parts)}"), 64)
                word = self.b.or_(word, self.b.shl(value, _WORD(n * bits // len(parts))))
            self.write(result, word)
        else:
            self.write(result, self.read(source, modes[0]))

    def do_cvta(self, modes, result, source):
        self.write(result, self.read(source, "b64"))

    def do_cvt(self, modes, result, source):
        (*rounding, new, old), b = modes, self.b
        value, kind = self.read(source, old), _type(new)
        if "f" not in new + old:
            value = self.resize(value, _bits(new), old[0] == "s")
        elif old[0] != "f":
            assert rounding == ["rn"]
            value = (b.sitofp if old[0] == "s" else b.uitofp)(value, kind)
        elif new[0] != "f":
            assert rounding == ["rzi"]
            name, form = f"llvm.fpto{new[0]}i.sat", ir.FunctionType(kind, [value.type])
            value = b.call(b.module.declare_intrinsic(name, [kind, value.type], form), [value])
        elif new == old:
            value = self.intrinsic({"rzi": "trunc"}[rounding[0]], value)
        else:
            value = (b.fpext if new == "f64" else b.fptrunc)(value, kind)
        self.write(result, value, new[0] == "s")

    def places(self, modes, operand, values, access):
        """Each register of a load or a store, with a pointer to its place."""
        b, (base, _, offset) = self.b, operand[1:-1].partition("+")
        address = b.add(self.read(base, "b64"), _WORD(int(offset or 0)))
        values, size = re.findall(r"[-%\w]+", values), _bits(modes[-1]) // 8
        with b.if_then(
            b.icmp_unsigned("!=", b.and_(address, _WORD(size * len(values) - 1)), _WORD(0))
        ):
            b.ret(_WORD(MISALIGNED))
        if modes[0] != "local":
            entry = self.number, address, _WORD(size * len(values)), _WORD(access)
            with b.if_then(b.icmp_unsigned("!=", self.log, _WORD(0)), likely=False):
                b.call(b.module.get_global("note"), [self.log, *entry])
        kind = _type(modes[-1])
        return [(x, _at(b, b.add(address, _WORD(n * size)), kind)) for n, x in enumerate(values)]

    def do_ld(self, modes, results, source):
        if modes[0] == "param":
            listed = self.b.add(self.parameters, _WORD(8 * int(source[:-1].rpartition("_")[2])))
            place = _at(self.b, self.b.load(_at(self.b, listed)), _type(modes[-1]))
            self.write(results, self.b.load(place), modes[-1][0] == "s")
            return
        access = READ_AS_CONSTANT if "nc" in modes else READ
        for result, place in self.places(modes, source, results, access):
            self.write(result, self.b.load(place), modes[-1][0] == "s")

    def do_st(self, modes, target, sources):
        for source, place in self.places(modes, target, sources, WRITE):
            self.b.store(self.read(source, modes[-1]), place)

    def do_bra(self, modes, target):
        self.leave(lambda: self.b.branch(self.label(target)))

    def do_ret(self, modes):
        self.leave(lambda: self.b.ret(_WORD(0)))

    def do_trap(self, modes):
        self.leave(lambda: self.b.ret(_WORD(TRAPPED)))

    do_exit = do_ret


def _add_note(module):
    """``note(log, *entry)``. A log holds the address of its next entry, and that of its end."""
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_WORD] * 5), "note")
    function.attributes.add("noinline")
    b, (log, *entry) = ir.IRBuilder(function.append_basic_block()), function.args
    place, end = (b.load(_at(b, b.add(log, _WORD(8 * n)))) for n in range(2))
    with b.if_then(b.icmp_unsigned("<", place, end)):
        for n, value in enumerate(entry):
            b.store(value, _at(b, b.add(place, _WORD(8 * n))))
        b.store(b.add(place, _WORD(ACCESS.itemsize)), _at(b, log))
    b.ret_void()


def _add_grid(module):
    """``grid(parameters, log, blocks across, blocks down, threads a block) -> status``"""
    function = ir.Function(module, ir.FunctionType(_WORD, [_WORD] * 5), "grid")
    parameters, log, across, down, block = function.args
    entry, turn, end = (function.append_basic_block() for _ in range(3))
    ir.IRBuilder(entry).branch(turn)
    b = ir.IRBuilder(turn)
    number = b.phi(_WORD)
    blocks, after = b.udiv(number, block), b.add(number, _WORD(1))
    grid = b.urem(number, block), b.urem(blocks, across), b.udiv(blocks, across)
    status = b.call(module.get_global("thread"), [parameters, log, number, *grid])
    more = b.icmp_unsigned("<", after, b.mul(b.mul(across, down), block))
    b.cbranch(b.and_(more, b.icmp_unsigned("==", status, _WORD(0))), turn, end)
    number.add_incoming(_WORD(0), entry)
    number.add_incoming(after, turn)
    ir.IRBuilder(end).ret(status)


class Twin:
    def __init__(self, ptx):
        def build(module):
            _add_note(module)
            _Thread(module, ptx)
            _add_grid(module)

        name = f"twin of {ptx} by {pathlib.Path(__file__).read_text()}"
        loaded = machine.load(machine.machine_code(name, build))
        self._grid = ctypes.CFUNCTYPE(*[ctypes.c_int64] * 6)(loaded("grid"))
        self.name, self.parameters = re.search(r"\.entry (\w+)", ptx)[1], ptx.count(".param .")

    def launch(self, parameters, across, down, block, most_accesses=0):
        """CUDA's status, and the first accesses to the global memory."""
        accesses = np.zeros(most_accesses, ACCESS)
        log = np.array([0, accesses.nbytes]) + accesses.ctypes.data
        status = self._grid(parameters, most_accesses and log.ctypes.data, across, down, block)
        return status, accesses[: (log[0] - accesses.ctypes.data) // ACCESS.itemsize]
