// Package cli, and all below it, has the rights of whoever runs a command, and no
// more. None of it is in the setuid program.
//
// It holds what the commands share: the command line, and files as people save them.
package cli

import (
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"imp/internal/safetext"
)

// Warn prints one line for a person on stderr, about something that goes on regardless.
func Warn(text string) { fmt.Fprintln(os.Stderr, "imp-client: warning:", safetext.Line(text)) }

// OnTerminal reports whether f is a terminal.
func OnTerminal(f *os.File) bool {
	_, err := unix.IoctlGetTermios(int(f.Fd()), unix.TCGETS)
	return err == nil
}
