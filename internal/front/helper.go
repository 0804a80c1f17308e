package front

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/front/program"
	"imp/internal/hint"
	"imp/internal/node/spawn"
)

// A popenError means that the helper could not be started. Its text is the C
// IMP's, which follows the program's name directly.
type popenError struct{ error }

// obtainInput reads stdin, or else runs the helper and leaves stdin to the job.
func (f *front) obtainInput() ([]byte, error) {
	helper, ok := f.Caller.LookupEnv("FLUX_IMP_EXEC_HELPER")
	if !ok {
		return f.readInput(unix.Stdin, never)
	}
	args := strings.FieldsFunc(helper, func(c rune) bool { return strings.ContainsRune(" \t\n\v\f\r", c) })
	if len(args) == 0 {
		return nil, errors.New("FLUX_IMP_EXEC_HELPER is empty")
	}
	data, status, err := f.runHelper(args, false, never)
	if failure, ok := errors.AsType[*spawn.ExecError](err); ok {
		return nil, popenError{hint.Add(fmt.Errorf("popen: %w", failure), "FLUX_IMP_EXEC_HELPER names it")}
	}
	if err == nil && status != 0 {
		err = fmt.Errorf("helper %.200s failed: it %s", helper, describe(status))
	}
	return data, err
}

// runHelper runs a program to its end, and returns its stdout, with or without its stderr.
func (f *front) runHelper(args []string, withStderr bool, deadline time.Time) ([]byte, unix.WaitStatus, error) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return nil, 0, fmt.Errorf("pipe: %w", err)
	}
	defer unix.Close(pipe[0])
	files := []uintptr{0, uintptr(pipe[1]), 2}
	if withStderr {
		files[2] = files[1]
	}
	var output []byte
	var status unix.WaitStatus
	err := f.startHelper(args, files)
	unix.Close(pipe[1])
	if err == nil {
		output, err = f.readInput(pipe[0], deadline)
	}
	if err == nil {
		status, err = f.awaitChild(f.helper, deadline)
	}
	if err != nil {
		f.stopHelper()
	}
	f.helper = 0
	return output, status, err
}

// awaitChild is unix.Wait4 that attends to signals and the monitor while it waits.
func (f *front) awaitChild(pid int, deadline time.Time) (status unix.WaitStatus, err error) {
	for {
		if ended, err := unix.Wait4(pid, &status, unix.WNOHANG, nil); ended != 0 {
			return status, err
		}
		if hasPassed(deadline) {
			return 0, errLate
		}
		f.step(unwatched, deadline) // SIGCHLD is an event
	}
}

func (f *front) startHelper(args []string, files []uintptr) error {
	search, ok := f.Caller.LookupEnv("PATH")
	if !ok {
		search = "/bin:/usr/bin"
	}
	attr := &syscall.ProcAttr{Env: f.Caller.Env, Files: files, Sys: &syscall.SysProcAttr{Setsid: true}}
	return program.Run(args, search, func(path string, args []string) (err error) {
		// Other launches give their threads back in a moment.
		for deadline := time.Now().Add(2 * time.Second); ; time.Sleep(20 * time.Millisecond) {
			f.helper, err = syscall.ForkExec(path, args, attr)
			if err != unix.EAGAIN || hasPassed(deadline) {
				return err
			}
		}
	})
}

// stopHelper ends a helper that nobody is waiting for any more, with its session's first group.
func (f *front) stopHelper() {
	if f.helper > 0 && unix.Kill(-f.helper, unix.SIGKILL) == nil {
		unix.Wait4(f.helper, nil, 0, nil)
	}
	f.helper = 0
}
