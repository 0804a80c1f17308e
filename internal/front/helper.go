package front

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/front/program"
)

// A popenError means that the helper could not be started. Its text is the C
// IMP's, which follows the program's name directly.
type popenError struct{ error }

func (e popenError) Error() string {
	return "popen: " + e.error.Error() + "; hint: FLUX_IMP_EXEC_HELPER names it"
}

// obtainInput reads stdin, or else runs the helper and leaves stdin to the job.
func (f *front) obtainInput() ([]byte, error) {
	helper, ok := f.Caller.LookupEnv("FLUX_IMP_EXEC_HELPER")
	if !ok {
		return f.readInput(unix.Stdin)
	}
	args := strings.FieldsFunc(helper, func(c rune) bool { return strings.ContainsRune(" \t\n\v\f\r", c) })
	if len(args) == 0 {
		return nil, errors.New("FLUX_IMP_EXEC_HELPER is empty")
	}
	output, err := f.startHelper(args)
	if err != nil {
		return nil, popenError{err}
	}
	defer unix.Close(output)
	data, err := f.readInput(output)
	if err != nil {
		f.stopHelper()
		return nil, err
	}
	var status unix.WaitStatus
	for {
		if pid, _ := unix.Wait4(f.helper, &status, unix.WNOHANG, nil); pid != 0 {
			break
		}
		f.step(-1) // SIGCHLD is an event
	}
	f.helper = 0
	if status != 0 {
		return nil, fmt.Errorf("helper %.200s failed: it %s", helper, describe(status))
	}
	return data, nil
}

func (f *front) startHelper(args []string) (output int, err error) {
	search, ok := f.Caller.LookupEnv("PATH")
	if !ok {
		search = "/bin:/usr/bin"
	}
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return -1, err
	}
	defer unix.Close(pipe[1])
	attr := &syscall.ProcAttr{Env: f.Caller.Env, Files: []uintptr{0, uintptr(pipe[1]), 2}, Sys: &syscall.SysProcAttr{Setsid: true}}
	return pipe[0], program.Run(args, search, func(path string, args []string) (err error) {
		// Other launches give their threads back in a moment.
		for range 100 {
			if f.helper, err = syscall.ForkExec(path, args, attr); err != unix.EAGAIN {
				break
			}
			time.Sleep(20 * time.Millisecond)
		}
		return err
	})
}

// stopHelper ends a helper that nobody is waiting for any more, with its session's first group.
func (f *front) stopHelper() {
	if f.helper > 0 && unix.Kill(-f.helper, unix.SIGKILL) == nil {
		unix.Wait4(f.helper, nil, 0, nil)
	}
	f.helper = 0
}
