// Package spawn is the monitor's side of the starter, the C process that opens
// PAM and becomes the shell. starter.c says how the two talk.
package spawn

/*
#cgo CFLAGS: -Wall -Wextra -Wno-unused-parameter -fstack-protector-strong
#cgo LDFLAGS: -ldl -pthread
#include "spawn.h"
*/
import "C"

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrLate means that the time given to Release had passed.
var ErrLate = errors.New("too late")

// ErrGone means that something killed the starter.
var ErrGone = errors.New("the process that was to be the shell has gone")

// A BrokenPAM is a failure that is not about one user: libpam, the service or a module is missing.
type BrokenPAM string

func (e BrokenPAM) Error() string { return string(e) }

// An ExecError means that a program could not be executed.
type ExecError struct {
	Path  string
	Errno unix.Errno
}

// Error gives the text of strerror(3), which scripts match.
func (e *ExecError) Error() string {
	text := e.Errno.Error()
	return e.Path + ": " + strings.ToUpper(text[:1]) + text[1:]
}

// ExitCode is 127 if there is no such program and otherwise 126, as in a shell.
func (e *ExecError) ExitCode() int {
	if e.Errno == unix.ENOENT || e.Errno == unix.ENOTDIR {
		return 127
	}
	return 126
}

// IDs are whom to become, for good.
type IDs struct {
	UID, GID uint32
	Groups   []uint32
}

// An Order says what to start. It starts in "/", with default signal handling, an
// empty mask and a process group of its own, and is killed if the monitor ends.
type Order struct {
	Args, Env []string // with no NUL
	IDs       *IDs     // nil for no change
	PAMUser   string   // empty for no session
	// RootCommand withholds the caller's limits, umask and descriptors, and J.
	RootCommand bool
}

// A Starter can start one program.
type Starter struct {
	PID     int // of the program to be; with PAM, known once the session is open
	Keeper  int // the pid that holds the PAM session, or 0
	Shell   int // can be read when the program runs, or cannot
	Session int // can be read when the keeper has something to report
	Request int // the program inherits this descriptor, which Seal fills
}

// Forked returns the starter that was forked before the runtime started.
func Forked() *Starter {
	return &Starter{PID: int(C.starter.pid), Shell: int(C.starter.shell), Session: int(C.starter.session), Request: int(C.starter.request)}
}

// Seal puts j in Request, where nobody can change it.
func (s *Starter) Seal(j []byte) (err error) {
	if s.Request < 0 {
		return fmt.Errorf("memfd_create: %w", unix.Errno(-s.Request))
	}
	defer unix.Close(s.Request)
	for written, n := 0, 0; written < len(j) && err == nil; written += n {
		n, err = unix.Pwrite(s.Request, j[written:], int64(written))
	}
	if err == nil {
		_, err = unix.FcntlInt(uintptr(s.Request), unix.F_ADD_SEALS, unix.F_SEAL_SEAL|unix.F_SEAL_SHRINK|unix.F_SEAL_GROW|unix.F_SEAL_WRITE)
	}
	return err
}

// Order has the starter open PAM, if o says so, and wait for Release.
func (s *Starter) Order(o Order) error {
	order := C.struct_order{set_ids: C.bool(o.IDs != nil), root_command: C.bool(o.RootCommand)}
	var groups []byte
	if o.IDs != nil {
		order.uid, order.gid, order.group_count = C.uid_t(o.IDs.UID), C.gid_t(o.IDs.GID), C.size_t(len(o.IDs.Groups))
		groups, _ = binary.Append(nil, binary.NativeEndian, o.IDs.Groups) // fails only for a type without a fixed size
	}
	var user []string
	if o.PAMUser != "" {
		user, s.Keeper, s.PID = []string{o.PAMUser}, s.PID, 0
	}
	return s.send(append(bytesOf(&order), groups...), user, o.Args, o.Env)
}

// Release lets the program start, unless notAfter has passed.
func (s *Starter) Release(notAfter time.Time) error {
	var release C.struct_release
	if !notAfter.IsZero() {
		release.not_after = C.time_t(max(1, notAfter.Unix()))
	}
	return s.send(append([]byte{C.RELEASE}, bytesOf(&release)...))
}

func (s *Starter) send(message []byte, lists ...[]string) error {
	for _, list := range lists {
		text := strings.Join(append(slices.Clip(list), ""), "\x00")
		message = append(binary.NativeEndian.AppendUint64(message, uint64(len(text))), text...)
	}
	for len(message) > 0 {
		n, err := unix.SendmsgN(s.Shell, message, nil, nil, unix.MSG_NOSIGNAL)
		if err != nil {
			_, err = s.Hear(s.Shell)
			return fmt.Errorf("%w: %w", ErrGone, err)
		}
		message = message[n:]
	}
	return nil
}

// Hear returns the next report on Session or Shell, or io.EOF if there is none: what a
// PAM module said, or a failure. When the session is open it returns neither, and sets PID.
func (s *Starter) Hear(socket int) (said string, err error) {
	var r C.struct_report
	if n, _, err := unix.Recvfrom(socket, bytesOf(&r), unix.MSG_DONTWAIT); err != nil || n != C.sizeof_struct_report {
		return "", io.EOF
	}
	switch r.kind {
	case C.SAID:
		return C.GoString(&r.text[0]), nil
	case C.OPENED:
		s.PID = int(r.number)
		return "", nil
	}
	return "", failureIn(&r)
}

func failureIn(r *C.struct_report) error {
	text, errno := C.GoString(&r.text[0]), unix.Errno(r.number)
	switch {
	case r.kind == C.LATE:
		return ErrLate
	case r.kind == C.NOT_EXECUTED:
		return &ExecError{text, errno}
	case r.kind == C.PAM_BROKEN:
		return BrokenPAM(text)
	case errno == 0:
		return errors.New(text)
	}
	return fmt.Errorf("%s: %w", text, errno)
}

// Dismiss ends the process that was to be the program.
func (s *Starter) Dismiss() {
	if s.PID > 0 {
		// It is our child and not yet reaped, so neither call can miss.
		unix.Kill(s.PID, unix.SIGKILL)
		unix.Wait4(s.PID, nil, 0, nil)
		s.PID = 0
	}
}

// CheckLimits names a limit of this process's that would break a root command halfway.
func CheckLimits() error {
	if complaint := C.low_limit(1); complaint != nil {
		return errors.New(C.GoString(complaint) + ", and root cannot raise it here")
	}
	return nil
}

// CloseCallersDescriptors closes every descriptor that this process has from its caller.
func CloseCallersDescriptors() { C.let_go(C.callers_descriptors()) }

// bytesOf is for the structs of spawn.h, which hold no pointers.
func bytesOf[T C.struct_order | C.struct_isolation | C.struct_release | C.struct_report](v *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(v)), unsafe.Sizeof(*v))
}
