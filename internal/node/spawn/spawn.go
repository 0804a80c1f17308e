// Package spawn starts a program with just the state that it is given.
package spawn

/*
#cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter -fstack-protector-strong
#include <stdlib.h>
#include "spawn.h"
*/
import "C"

import (
	"errors"
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"imp/internal/node/limits"
)

// ErrLate means that Spec.NotAfter had passed.
var ErrLate = errors.New("too late")

// A Program is a path, arguments and an environment, as C takes them. It is made
// beforehand so that starting it needs no memory: PAM's limits may leave none.
type Program struct {
	Path       string
	argv, envp **C.char // argv has the path before the arguments
}

// NewProgram copies its arguments, which hold no NUL. Call Free when done.
func NewProgram(path string, args, env []string) Program {
	return Program{Path: path, argv: vector(append([]string{path}, args...)), envp: vector(env)}
}

// vector returns one block of C's memory: the pointers, NULL, and then the strings.
func vector(items []string) **C.char {
	offset := (len(items) + 1) * int(unsafe.Sizeof((*C.char)(nil)))
	size := offset
	for _, item := range items {
		size += len(item) + 1
	}
	block := C.malloc(C.size_t(size))
	text, pointers := unsafe.Slice((*byte)(block), size), unsafe.Slice((**C.char)(block), len(items)+1)
	clear(text)
	for i, item := range items {
		pointers[i] = (*C.char)(unsafe.Add(block, offset))
		offset += copy(text[offset:], item) + 1
	}
	return &pointers[0]
}

// Free frees the copies.
func (p Program) Free() {
	C.free(unsafe.Pointer(p.argv))
	C.free(unsafe.Pointer(p.envp))
}

// IDs are whom to become, for good.
type IDs struct {
	UID, GID uint32
	Groups   []uint32
}

// A Spec says how a program starts. In any case it gets default signal handling,
// an empty mask and a process group of its own. A descriptor of 0 means none.
type Spec struct {
	Program
	Limits limits.Set
	Umask  int
	IDs    *IDs // nil for no change

	NewSession  bool
	Foreground  bool // it takes the terminal that is stdin
	CgroupProcs int  // it joins the cgroup of this cgroup.procs
	Stdout      int
	Keep        int // it inherits this one, though it is close-on-exec
	// Supervised starts it in "/", to be killed if the calling thread ends.
	Supervised bool
	NotAfter   time.Time
}

// Start returns the program's pid once it runs, or an *ExecError if it cannot be executed.
func (s *Spec) Start() (int, error) {
	c := (*C.struct_spawn)(C.calloc(1, C.sizeof_struct_spawn+C.size_t(4*len(s.groups()))))
	if c == nil {
		return 0, unix.ENOMEM
	}
	defer C.free(unsafe.Pointer(c))
	*c = C.struct_spawn{
		path: *s.argv, argv: (**C.char)(unsafe.Add(unsafe.Pointer(s.argv), unsafe.Sizeof(*s.argv))), envp: s.envp,
		new_session: flag(s.NewSession), foreground: flag(s.Foreground), supervised: flag(s.Supervised),
		cgroup_procs: descriptor(s.CgroupProcs), out: descriptor(s.Stdout), keep: descriptor(s.Keep), umask: C.mode_t(s.Umask),
	}
	for resource, limit := range s.Limits {
		c.limits[resource] = C.struct_rlimit{rlim_cur: C.rlim_t(limit.Cur), rlim_max: C.rlim_t(limit.Max)}
	}
	if s.IDs != nil {
		c.set_ids, c.uid, c.gid = 1, C.uid_t(s.IDs.UID), C.gid_t(s.IDs.GID)
		c.groups = (*C.gid_t)(unsafe.Add(unsafe.Pointer(c), C.sizeof_struct_spawn)) // the rest of the block
		c.group_count = C.size_t(copy(unsafe.Slice((*uint32)(c.groups), len(s.IDs.Groups)), s.IDs.Groups))
	}
	if !s.NotAfter.IsZero() {
		c.not_after = C.time_t(max(1, s.NotAfter.Unix()))
	}
	pid := int(C.spawn(c))
	errno := unix.Errno(c.error)
	if errno == 0 {
		return pid, nil
	}
	if pid > 0 {
		unix.Wait4(pid, nil, 0, nil)
	}
	switch {
	case c.failed_step == nil:
		return 0, &ExecError{s.Path, errno}
	case errno == unix.ETIME:
		return 0, ErrLate
	}
	return 0, fmt.Errorf("cannot start %s: %s: %w", s.Path, C.GoString(c.failed_step), errno)
}

func (s *Spec) groups() []uint32 {
	if s.IDs == nil {
		return nil
	}
	return s.IDs.Groups
}

func flag(set bool) C.int {
	if set {
		return 1
	}
	return 0
}

func descriptor(fd int) C.int {
	if fd == 0 {
		return -1
	}
	return C.int(fd)
}
