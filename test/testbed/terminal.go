package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// A Terminal is a real pseudo-terminal, seen from the keyboard's side. It needs no root.
type Terminal struct {
	Device *os.File // the program's side
	Screen string   // all that has been read

	t    testing.TB
	keys *os.File
	seen int // how far Await has matched
}

// NewTerminal opens one until the test ends.
func NewTerminal(t testing.TB) *Terminal {
	t.Helper()
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	Must(t, err)
	Must(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	Must(t, err)
	term := &Terminal{t: t, keys: os.NewFile(uintptr(fd), "ptmx")}
	term.Device, err = os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	Must(t, err)
	Must(t, term.keys.SetDeadline(time.Now().Add(Patience)))
	t.Cleanup(func() { term.keys.Close(); term.Device.Close() })
	return term
}

// Start starts cmd, which must ask for a session of its own, with this as its
// controlling terminal and as each of its streams that is not set.
func (term *Terminal) Start(cmd *exec.Cmd) {
	term.t.Helper()
	if cmd.Stdin == nil {
		cmd.Stdin = term.Device
	}
	if cmd.Stdout == nil {
		cmd.Stdout = term.Device
	}
	if cmd.Stderr == nil {
		cmd.Stderr = term.Device
	}
	cmd.ExtraFiles = []*os.File{term.Device}
	cmd.SysProcAttr.Setctty, cmd.SysProcAttr.Ctty = true, 3
	Must(term.t, cmd.Start())
}

// Press types keys.
func (term *Terminal) Press(keys string) {
	term.t.Helper()
	_, err := term.keys.WriteString(keys)
	Must(term.t, err)
}

// Await waits for text to appear after the last match, and returns what came between.
func (term *Terminal) Await(text string) string {
	term.t.Helper()
	for buf := make([]byte, 4096); ; {
		if before, _, found := strings.Cut(term.Screen[term.seen:], text); found {
			term.seen += len(before) + len(text)
			return before
		}
		n, err := term.keys.Read(buf)
		if err != nil {
			term.t.Fatalf("waiting for %q on %q: %v", text, term.Screen, err)
		}
		term.Screen += string(buf[:n])
	}
}
