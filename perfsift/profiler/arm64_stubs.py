"""Unwind rules for the ARM64 code that comes without any: the PLT, and the kernel's vDSO."""

from collections.abc import Iterator

from elftools.elf.elffile import ELFFile

from perfsift.ebpf.abi import Rule, Step
from perfsift.profiler.instructions import AddressRange
from perfsift.profiler.symbols import Symbols, section_data, symbol_table

FRAMELESS = Rule(Step.FROM_SP, 0, 0, 0)

_INSTRUCTION = 4
_PLT_HEADER = 32  # the way to the dynamic linker, which pushes
_MAX_VDSO = 64 << 10
_NEED_A_FRAME = (  # the bits that tell an instruction, and their values
    (0xFC000000, 0x94000000),  # bl
    (0xFFFFFC1F, 0xD63F0000),  # blr
    (0xFF80001F, 0xD100001F),  # sub sp, ...
    (0x3BC003E0, 0x298003E0),  # stp ..., [sp, #n]!
    (0x3B600FE0, 0x38000FE0),  # str ..., [sp, #n]!
)


def stubs(elf: ELFFile) -> list[AddressRange[Rule]]:
    return [*_plt(elf), *_vdso(elf)]


def _plt(elf: ELFFile) -> Iterator[AddressRange[Rule]]:
    """Its entries only jump."""
    for name, header in ((".plt", _PLT_HEADER), (".iplt", 0)):
        if section := elf.get_section_by_name(name):
            yield AddressRange(FRAMELESS, section["sh_addr"] + header, section["sh_addr"] + section["sh_size"])


def _vdso(elf: ELFFile) -> Iterator[AddressRange[Rule]]:
    """The return from a signal's handler, and the functions that plainly have no frame, as those for the time."""
    text = elf.get_section_by_name(".text")
    if not text or text["sh_size"] > _MAX_VDSO or not (table := symbol_table(elf, ".dynsym")):
        return
    symbols = Symbols([table])
    if not (returns := symbols.address_of("__kernel_rt_sigreturn")):
        return
    # A caller is looked up just before its return address, where the kernel has put a `nop` for that purpose.
    yield AddressRange(Rule(Step.SIGNAL), returns - _INSTRUCTION, returns + 2 * _INSTRUCTION)
    code, first = section_data(text), text["sh_addr"]
    address = first
    while address < first + len(code):
        name, start, address = symbols.function_at(address)
        body = code[start - first : address - first]
        words = memoryview(body[: len(body) // _INSTRUCTION * _INSTRUCTION]).cast("I")
        if name and not any(word & mask == bits for word in words for mask, bits in _NEED_A_FRAME):
            yield AddressRange(FRAMELESS, start, address)
