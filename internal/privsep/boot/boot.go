// Package boot splits the process that links it; see boot.c. Only cmd/imp does.
package boot

/*
#cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter -fstack-protector-strong
#cgo imptest CFLAGS: -DIMPTEST
#cgo LDFLAGS: -Wl,--wrap=main -Wl,--wrap=sigaction -Wl,--wrap=pthread_create
// Go's linker tries these flags on an empty program, which lacks the wrappers.
#cgo LDFLAGS: -Wl,--warn-unresolved-symbols
#include <string.h>
#include "boot.h"
*/
import "C"

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	_ "imp/internal/node/spawn" // boot.c calls its C
	"imp/internal/privsep"
	_ "imp/internal/privsep/bigstack"
)

// All of either half runs on the first thread: it has an ordinary stack for
// NSS, and it alone is left of the front once the job runs.
func init() { runtime.LockOSThread() }

// Process returns the half that this process is.
func Process() *privsep.Process {
	pending := (*privsep.Pending)(unsafe.Pointer(&C.boot.pending)) // 256 atomic words on both sides
	if C.boot.monitor != 0 && unix.Geteuid() == 0 {                // for this thread alone; see prepare_monitor
		unix.RawSyscall(unix.SYS_SETRESUID, uintptr(C.boot.owner), 0, 0)
	}
	return &privsep.Process{
		Name:    C.GoString(C.boot.name),
		Monitor: C.boot.monitor != 0,
		Sudo:    C.boot.sudo != 0,
		Peer:    int(C.boot.peer),
		Channel: privsep.NewChannel(int(C.boot.socket), int(C.boot.signals), pending),
		Caller:  privsep.Caller{UID: uint32(C.boot.owner), Args: list(C.boot.argv)[1:], Env: list(C.boot.envp)},
	}
}

// list reads a NULL-terminated vector. The strings are not copied: the kernel
// put them on the first stack, where they stay unchanged.
func list(vector **C.char) (items []string) {
	for ; *vector != nil; vector = (**C.char)(unsafe.Add(unsafe.Pointer(vector), unsafe.Sizeof(*vector))) {
		items = append(items, unsafe.String((*byte)(unsafe.Pointer(*vector)), C.strlen(*vector)))
	}
	return items
}
