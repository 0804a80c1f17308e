// Package privsep is what the front and the monitor share: the state that the
// caller passed, and the channel between them. Package boot makes the split.
package privsep

import (
	"fmt"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"imp/internal/node/limits"
)

// A Process is one half of a split.
type Process struct {
	*Channel
	Name    string // what messages start with
	Monitor bool
	Sudo    bool // the real ids were taken from SUDO_USER
	Peer    int  // the other half's pid
	Caller  Caller
}

// Caller is the state that the caller passed. None of it can be trusted, and
// neither half runs under it; it is kept for the programs that they start.
type Caller struct {
	Args   []string // without the program's name
	Env    []string // without what glibc removes at a setuid start, such as LD_PRELOAD
	Umask  int
	Limits limits.Set
}

// LookupEnv finds a variable as getenv(3) would.
func (c Caller) LookupEnv(name string) (string, bool) {
	for _, entry := range c.Env {
		if key, value, ok := strings.Cut(entry, "="); ok && key == name {
			return value, true
		}
	}
	return "", false
}

// EndAs ends this process as another ended: with its exit code, or by its
// signal, but with no core file.
func EndAs(status unix.WaitStatus) {
	if !status.Signaled() {
		unix.Exit(status.ExitStatus())
	}
	sig := status.Signal()
	unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
	var byDefault [8]uint64 // a zeroed struct sigaction on every architecture; the kernel only reads it
	unix.RawSyscall6(unix.SYS_RT_SIGACTION, uintptr(sig), uintptr(unsafe.Pointer(&byDefault)), 0, 8, 0, 0)
	unix.Tgkill(unix.Getpid(), unix.Gettid(), sig)
	unix.Exit(128 + int(sig)) // pid 1 of a namespace cannot signal itself
}

// IDs describes this process's real and effective ids.
func IDs() string {
	return fmt.Sprintf("uid=%d euid=%d gid=%d egid=%d", unix.Getuid(), unix.Geteuid(), unix.Getgid(), unix.Getegid())
}
