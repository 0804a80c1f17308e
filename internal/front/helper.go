package front

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"imp/internal/node/spawn"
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
	path, err := spawn.Find(args[0], search)
	if err != nil {
		return -1, err
	}
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_CLOEXEC); err != nil {
		return -1, err
	}
	defer unix.Close(pipe[1])
	program := spawn.NewProgram(path, args, f.Caller.Env)
	defer program.Free()
	helper := spawn.Spec{Program: program, Limits: f.Caller.Limits, Umask: f.Caller.Umask, NewSession: true, Stdout: pipe[1]}
	f.helper, err = helper.Start()
	return pipe[0], err
}

// stopHelper ends a helper that nobody is waiting for any more, with its session's first group.
func (f *front) stopHelper() {
	if f.helper > 0 && unix.Kill(-f.helper, unix.SIGKILL) == nil {
		unix.Wait4(f.helper, nil, 0, nil)
	}
	f.helper = 0
}
