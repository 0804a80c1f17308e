// Package boot splits the process that links it; see boot.c. Only cmd/imp does.
// Package front/runtimecheck lists what it assumes of Go's runtime.
package boot

/*
#cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter -fstack-protector-strong
#cgo imptest CFLAGS: -DIMPTEST
#cgo LDFLAGS: -Wl,--wrap=main -Wl,--wrap=sigaction -Wl,--wrap=pthread_create
// Go's linker tries these flags on an empty program, which lacks the wrappers.
#cgo LDFLAGS: -Wl,--warn-unresolved-symbols
#include "boot.h"
*/
import "C"

import (
	"runtime"
	"sync/atomic"
	"unsafe"

	_ "imp/internal/node/spawn" // boot.c calls its C
	"imp/internal/privsep"
	_ "imp/internal/privsep/tuning" // and this one's
)

// The kernel gives a signal to the first thread, even if that is stuck on a disk and cannot take it.
// So the monitor keeps that thread for its main goroutine, and work that can hang runs on others.
func init() {
	if C.boot.monitor {
		runtime.LockOSThread()
	}
}

// Process returns the half that this process is.
func Process() *privsep.Process {
	pending := (*privsep.Pending)(unsafe.Pointer(&C.boot.pending)) // 256 atomic words on both sides
	return &privsep.Process{
		Name:    C.GoString(C.boot.name),
		Monitor: bool(C.boot.monitor),
		Sudo:    bool(C.boot.sudo),
		Peer:    int(C.boot.peer),
		Channel: privsep.NewChannel(int(C.boot.socket), int(C.boot.signals), pending),
		Caller:  privsep.Caller{UID: uint32(C.boot.owner), Args: list(C.boot.argv)[1:], Env: list(C.boot.envp)},
	}
}

// ThreadsMade counts the threads that threads.c has made.
func ThreadsMade() int { return int(atomic.LoadUint32((*uint32)(&C.boot.threads))) }

// list reads a NULL-terminated vector. The strings are not copied: the kernel
// put them on the first stack, where they stay unchanged.
func list(vector **C.char) (items []string) {
	for ; *vector != nil; vector = (**C.char)(unsafe.Add(unsafe.Pointer(vector), unsafe.Sizeof(*vector))) {
		items = append(items, unsafe.String((*byte)(unsafe.Pointer(*vector)), C.strlen(*vector)))
	}
	return items
}
