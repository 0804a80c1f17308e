// Package exit lets the front end as the job did.
package exit

import (
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// As ends this process as another ended: with its exit code, or by its signal but with no core file.
func As(status unix.WaitStatus) {
	if !status.Signaled() {
		unix.Exit(status.ExitStatus())
	}
	// If one of these calls fails, or we are pid 1 of a namespace and cannot
	// signal ourselves, the exit code tells the signal as a shell's would.
	const maskBytes = 8
	var defaultAction [8]uint64 // larger than the kernel's struct sigaction
	runtime.LockOSThread()
	unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
	unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(status.Signal()), uintptr(unsafe.Pointer(&defaultAction)), 0, maskBytes, 0, 0)
	unix.Tgkill(unix.Getpid(), unix.Gettid(), status.Signal())
	unix.Exit(128 + int(status.Signal()))
}
