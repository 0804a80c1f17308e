package privsep

import (
	"runtime"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Signal is one that a half was sent.
type Signal struct {
	Number unix.Signal
	// Terminal marks one that the kernel sent, as for Ctrl-C. Such a signal is
	// meant for a process group.
	Terminal bool
}

// ForJob reports whether the signal is meant for the job (RFC 15). USR1 stands for SIGKILL.
func (s Signal) ForJob() bool {
	fromKeyboard := s.Terminal && s.isAny(unix.SIGTSTP, unix.SIGQUIT)
	return fromKeyboard || s.Cancels() || s.isAny(unix.SIGCONT, unix.SIGALRM, unix.SIGWINCH, unix.SIGTTIN, unix.SIGTTOU)
}

// Cancels reports whether the signal calls off a launch that has not happened yet.
func (s Signal) Cancels() bool { return s.isAny(unix.SIGTERM, unix.SIGINT, unix.SIGHUP, unix.SIGUSR1) }

// EndsJob reports whether it is how Flux ends a running job: TERM at a cancel, and ALRM at its time limit.
func (s Signal) EndsJob() bool { return s.isAny(unix.SIGTERM, unix.SIGALRM) }

func (s Signal) isAny(numbers ...unix.Signal) bool { return slices.Contains(numbers, s.Number) }

// Status is how a job would end that was sent the signal and did not catch it.
func (s Signal) Status() unix.WaitStatus {
	if s.Number == unix.SIGUSR1 {
		return unix.WaitStatus(unix.SIGKILL)
	}
	return unix.WaitStatus(s.Number)
}

// Exit is the status of a process that exited with code.
func Exit(code int) unix.WaitStatus { return unix.WaitStatus(code << 8) }

// EndAs ends this process as another ended: with its exit code, or by its signal but with no core file.
func EndAs(status unix.WaitStatus) {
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
