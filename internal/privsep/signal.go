package privsep

import (
	"slices"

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
