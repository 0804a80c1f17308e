package device

import (
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// An instruction is the kernel's struct bpf_insn.
type instruction struct {
	op, registers uint8
	offset        int16
	value         int32
}

// insn has the bit fields of a little-endian machine, as is every one that package boot allows.
func insn(op, dst, src uint8, offset int16, value int32) instruction {
	return instruction{op, dst | src<<4, offset, value}
}

// compile returns a program that gives 1 if a rule allows all that is asked, else 0.
func compile(rules []Rule) []instruction {
	const (
		result, context, kind, access, major, minor = 0, 1, 2, 3, 4, 5 // registers

		load      = unix.BPF_LDX | unix.BPF_MEM | unix.BPF_W
		set       = unix.BPF_ALU64 | unix.BPF_MOV | unix.BPF_K
		and       = unix.BPF_ALU64 | unix.BPF_AND | unix.BPF_K
		shift     = unix.BPF_ALU64 | unix.BPF_RSH | unix.BPF_K
		skipIfNot = unix.BPF_JMP | unix.BPF_JNE | unix.BPF_K
		skipIfAny = unix.BPF_JMP | unix.BPF_JSET | unix.BPF_K
		exit      = unix.BPF_JMP | unix.BPF_EXIT
	)
	var program []instruction
	for _, r := range rules {
		wanted := int32(unix.BPF_DEVCG_DEV_CHAR)
		if r.Block {
			wanted = unix.BPF_DEVCG_DEV_BLOCK
		}
		// The context is struct bpf_cgroup_dev_ctx {access<<16 | kind, major, minor}.
		// Each rule loads it afresh, so that the verifier sees one state a rule.
		block := []instruction{
			insn(load, kind, context, 0, 0), insn(and, kind, 0, 0, 0xffff),
			insn(load, access, context, 0, 0), insn(shift, access, 0, 0, 16),
			insn(load, major, context, 4, 0), insn(load, minor, context, 8, 0),
			insn(skipIfNot, kind, 0, 0, wanted),
			insn(skipIfAny, access, 0, 0, int32(all&^r.Access)),
			insn(skipIfNot, major, 0, 0, r.Major),
		}
		if r.Minor != AnyMinor {
			block = append(block, insn(skipIfNot, minor, 0, 0, r.Minor))
		}
		block = append(block, insn(set, result, 0, 0, 1), insn(exit, 0, 0, 0, 0))
		for i := range block {
			if block[i].op == skipIfNot || block[i].op == skipIfAny {
				block[i].offset = int16(len(block) - i - 1) // to the next rule
			}
		}
		program = append(program, block...)
	}
	return append(program, insn(set, result, 0, 0, 0), insn(exit, 0, 0, 0, 0))
}

// A Filter is a policy loaded into the kernel.
type Filter struct{ program int }

// Load compiles the policy and loads it. That confines nobody yet.
func (p *Policy) Load() (Filter, error) {
	// Before Linux 5.11 programs count against this limit, all of the owner's together.
	unix.Setrlimit(unix.RLIMIT_MEMLOCK, &unix.Rlimit{Cur: unix.RLIM_INFINITY, Max: unix.RLIM_INFINITY})
	program, license := compile(p.Rules), []byte("\x00")
	var pinned runtime.Pinner // the attribute holds both addresses as integers
	defer pinned.Unpin()
	pinned.Pin(&program[0])
	pinned.Pin(&license[0])
	attr := struct {
		kind, count      uint32
		program, license uint64
	}{unix.BPF_PROG_TYPE_CGROUP_DEVICE, uint32(len(program)),
		uint64(uintptr(unsafe.Pointer(&program[0]))), uint64(uintptr(unsafe.Pointer(&license[0])))}
	for {
		fd, _, errno := unix.Syscall(unix.SYS_BPF, unix.BPF_PROG_LOAD, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr))
		if errno == 0 {
			return Filter{int(fd)}, nil
		}
		if errno != unix.EAGAIN && errno != unix.EINTR { // a signal interrupts the verifier
			return Filter{}, fmt.Errorf("cannot load the BPF program: %w", errno)
		}
	}
}

// Attach confines every process in the cgroup and below it. Filters that are
// there already go on applying, so an attachment never widens access.
func (f Filter) Attach(cgroup int) error {
	return f.link(unix.BPF_PROG_ATTACH, cgroup, unix.BPF_F_ALLOW_MULTI)
}

// Detach undoes Attach.
func (f Filter) Detach(cgroup int) error { return f.link(unix.BPF_PROG_DETACH, cgroup, 0) }

func (f Filter) link(command uintptr, cgroup int, flags uint32) error {
	attr := [4]uint32{uint32(cgroup), uint32(f.program), unix.BPF_CGROUP_DEVICE, flags} // union bpf_attr; holds no address
	if _, _, errno := unix.Syscall(unix.SYS_BPF, command, uintptr(unsafe.Pointer(&attr)), unsafe.Sizeof(attr)); errno != 0 {
		return fmt.Errorf("cannot attach or detach the BPF program: %w", errno)
	}
	return nil
}
