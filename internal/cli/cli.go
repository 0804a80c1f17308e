// Package cli, and all below it, has the rights of whoever runs a command, and no
// more. None of it is in the setuid program.
//
// It holds what the commands share: the command line, and files as people save them.
package cli

import (
	"fmt"
	"os"
	"strconv"

	"golang.org/x/sys/unix"

	"imp/internal/hint"
	"imp/internal/node/account"
	"imp/internal/safetext"
)

// Warn prints one line for a person on stderr, about something that goes on regardless.
func Warn(text string) { fmt.Fprintln(os.Stderr, "imp-client: warning:", safetext.Line(text)) }

// Advise is Warn with the next step.
func Advise(cause, step string) { Warn(hint.New(cause, step).Error()) }

// ParseUID takes what a person typed for a user: a name, or else a number,
// which need not be known on this host.
func ParseUID(nameOrID string) (uint32, error) {
	user, err := account.ByName(nameOrID)
	if err == nil {
		return user.UID, nil
	}
	if uid, err := strconv.ParseUint(nameOrID, 10, 32); err == nil {
		return uint32(uid), nil
	}
	return 0, fmt.Errorf("user %q: %w", nameOrID, err)
}

// OnTerminal reports whether f is a terminal.
func OnTerminal(f *os.File) bool {
	_, err := unix.IoctlGetTermios(int(f.Fd()), unix.TCGETS)
	return err == nil
}
