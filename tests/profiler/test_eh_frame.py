"""Our decoder of unwind rules against pyelftools, its slow twin, on real libraries of both processors."""

import io
import subprocess
from collections import Counter
from pathlib import Path

import pytest
from elftools.dwarf.callframe import FDE, CallFrameInfo
from elftools.dwarf.structs import DWARFStructs
from elftools.elf.elffile import ELFFile

from perfsift.ebpf.abi import Rule, Step
from perfsift.profiler.binaries import Binary
from perfsift.profiler.eh_frame import UnwindTable
from perfsift.profiler.instructions import NO_RULE
from tests.kernels.cross import cross_compile

ARM64_ROOT = Path(__file__).parents[2] / ".tools/root-arm64"
REGISTERS = {"EM_X86_64": (6, 7, 16), "EM_AARCH64": (29, 31, 30)}
ARGS_SIZE = 0x2E  # says nothing of the caller, and pyelftools stops at it


def twin_rule(row, machine):
    bp_register, sp_register, return_register = REGISTERS[machine]
    end, bp, returns = row["cfa"], row.get(bp_register), row.get(return_register)
    if returns.type == "UNDEFINED" if returns else machine == "EM_X86_64":
        return Rule(Step.OUTERMOST)
    saved = [one for one in (bp, returns) if one and one.type not in ("SAME_VALUE", "UNDEFINED")]
    if any(one.type != "OFFSET" or not 0 < abs(one.arg) < 1 << 15 for one in saved):
        return NO_RULE
    if end.expr or end.reg not in (bp_register, sp_register):
        return NO_RULE
    step = Step.FROM_BP if end.reg == bp_register else Step.FROM_SP
    return Rule(step, end.offset, *(one.arg if one in saved else 0 for one in (bp, returns)))


def twin_rows(elf):
    """Each stretch of code that has a row, with its rule. x86-64's PLT, whose row is an expression, is left out."""
    section, plt = elf.get_section_by_name(".eh_frame"), elf.get_section_by_name(".plt")
    structs, data = DWARFStructs(little_endian=True, dwarf_format=32, address_size=8), section.data()
    for entry in CallFrameInfo(io.BytesIO(data), len(data), section["sh_addr"], structs, True).get_entries():
        if not isinstance(entry, FDE) or (plt and entry["initial_location"] == plt["sh_addr"]):
            continue
        first, last = entry["initial_location"], entry["initial_location"] + entry["address_range"]
        if b"S" in entry.cie["augmentation"]:
            yield first, last, Rule(Step.SIGNAL)
            continue
        entry.instructions = [one for one in entry.instructions if one.opcode != ARGS_SIZE]
        table = entry.get_decoded().table
        is_usual = entry.cie["return_address_register"] == REGISTERS[elf["e_machine"]][2]
        for row, end in zip(table, [*(row["pc"] for row in table[1:]), last], strict=True):
            if row["pc"] < end:
                yield row["pc"], end, twin_rule(row, elf["e_machine"]) if is_usual else NO_RULE


def compared(path):
    """How many rows have each rule, after checking all of them."""
    elf = ELFFile(io.BytesIO(path.read_bytes()))
    table, seen = UnwindTable(elf), Counter()
    for start, end, rule in twin_rows(elf):
        for address in (start, end - 1):
            found = table.rule_at(address)
            assert (found.value, found.start <= address < found.end) == (rule, True), hex(address)
        seen[rule] += 1
    return seen


def own_library(name):
    return Path(subprocess.check_output(["cc", f"-print-file-name={name}"], text=True).strip())


@pytest.mark.parametrize("name", ["libc.so.6", pytest.param("libstdc++.so.6", marks=pytest.mark.long)])
def test_this_machines_libraries_have_the_twins_rules(name):
    seen = compared(own_library(name))
    assert seen.total() > 10_000
    assert {Step.FROM_SP, Step.FROM_BP} <= {rule.step for rule in seen}


@pytest.mark.long
@pytest.mark.parametrize("name", ["libc.so.6", "libstdc++.so.6", "python3.11"])
def test_debians_arm64_files_have_the_twins_rules(name):
    seen = compared(next(ARM64_ROOT.rglob(f"{'bin' if name.startswith('python') else 'aarch64-*'}/{name}")))
    assert seen.total() > 10_000
    assert seen[Rule(Step.FROM_SP, 0, 0, 0)] > 1000 < sum(n for rule, n in seen.items() if rule.saved_ip < -8)


def test_a_walk_ends_at_the_dynamic_linkers_entry_but_not_at_a_librarys(cc):
    def step_at_entry(path):
        elf = ELFFile(io.BytesIO(path.read_bytes()))
        return UnwindTable(elf).rule_at(elf["e_entry"] + 7).value.step

    flags = ["-shared", "-nostdlib", "-fno-asynchronous-unwind-tables", "-Wl,--entry=first"]
    assert step_at_entry(own_library("ld-linux-x86-64.so.2")) is Step.OUTERMOST
    assert step_at_entry(cc("int first(int n) { return n * n; }", "lib.so", *flags)) is Step.UNKNOWN


@pytest.fixture(scope="module")
def signed_library(tmp_path_factory):
    """For ARM64, with return addresses that are signed."""
    source = "int g(int); int leaf(int n) { return n * n; } int caller(int n) { return g(n) + g(n + 1); }"
    return cross_compile(source, tmp_path_factory.mktemp("arm64") / "lib.so", "-shared", "-nostdlib")


def test_on_arm64_the_return_address_moves_from_the_link_register_to_the_frame(signed_library):
    assert bytes.fromhex("3f2303d5") in signed_library.read_bytes()  # paciasp
    rules = set(compared(signed_library))
    assert {Rule(Step.FROM_SP, 0, 0, 0), Rule(Step.FROM_BP, 32, -32, -24)} <= rules


def test_on_arm64_the_plt_has_rules_and_mapping_symbols_name_nothing(signed_library):
    elf = ELFFile(io.BytesIO(signed_library.read_bytes()))
    binary = Binary(elf.stream, "lib.so")
    plt, symbols = elf.get_section_by_name(".plt")["sh_addr"], list(elf.get_section_by_name(".symtab").iter_symbols())
    assert [binary.code_at(plt + offset).rule for offset in (0, 32, 44)] == [
        NO_RULE,
        *[Rule(Step.FROM_SP, 0, 0, 0)] * 2,
    ]
    marked = [symbol["st_value"] for symbol in symbols if symbol.name.startswith("$x")]
    assert {binary.code_at(address).frame for address in marked} == {"leaf (lib.so)"}


def test_an_arm64_vdso_has_rules_only_where_they_are_plain(tmp_path):
    source = """
        int bare(int n) { return n * n; }
        int framed(int n) { volatile int kept[9] = {n}; return kept[n]; }
        int calling(int (*function)(void)) { return function() + 1; }
        asm(".text; nop; .globl __kernel_rt_sigreturn; __kernel_rt_sigreturn: mov x8, #139; svc #0");
    """
    flags = ["-shared", "-nostdlib", "-fno-asynchronous-unwind-tables", "-fno-unwind-tables", "-fomit-frame-pointer"]
    binary = Binary(io.BytesIO(cross_compile(source, tmp_path / "vdso.so", *flags).read_bytes()), "[vdso]")
    rules = [binary.code_at(binary.symbols.address_of(name)).rule for name in ("bare", "framed", "calling")]
    assert rules == [Rule(Step.FROM_SP, 0, 0, 0), NO_RULE, NO_RULE]
    assert binary.code_at(binary.symbols.address_of("__kernel_rt_sigreturn") - 1).rule.step is Step.SIGNAL
