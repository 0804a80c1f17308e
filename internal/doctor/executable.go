package doctor

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"imp/internal/doctor/checklist"
	"imp/internal/front/program"
	"imp/internal/monitor/policy"
	"imp/internal/node/spawn"
)

// checkExecutable finds a root command that would not start. No shell stands in for the kernel there.
func checkExecutable(c checklist.Check, key, path string) {
	interpreter, err := spawn.Interpreter(path), loadOnly(path)
	switch missing := missingBehindEnv(interpreter); {
	case strings.HasSuffix(interpreter, "\r"):
		c.Add(fault, "%s: %s has CRLF line ends, so its interpreter is %q", key, path, interpreter).
			Hint(`sed -i 's/\r$//' %s`, quoted(path))
	case missing != "":
		c.Add(fault, "%s: %s needs %s, which is not in %s", key, path, missing, policy.Path).
			Hint("install it, or give its full path after #!")
	case err == nil:
	case errors.Is(err, unix.EPERM):
		c.Add(skipped, "%s: %s was not tried, because ptrace is denied", key, path)
	case errors.Is(err, unix.EACCES) && os.Geteuid() != 0:
		c.Add(skipped, "%s: %s: %v", key, path, err).Hint(needsRoot)
	case mountedWith(path, unix.ST_NOEXEC):
		c.Add(fault, "%s: %s is on a noexec mount", key, path).
			Hint("mount -o remount,exec %s", quoted(mountPoint(path)))
	case interpreter != "":
		c.Add(fault, "%s: the kernel cannot execute %s with its interpreter %q: %v", key, path, interpreter, err).
			Hint("install that, or correct the line with #!")
	default:
		c.Add(fault, "%s: the kernel cannot execute %s: %v", key, path, err).
			Hint("a script's first bytes must be #! and its interpreter; a program must be built for this system")
	}
}

// missingBehindEnv returns the NAME of "/usr/bin/env NAME", if a root command's PATH lacks it.
func missingBehindEnv(interpreter string) string {
	words := strings.Fields(interpreter)
	if len(words) != 2 || filepath.Base(words[0]) != "env" || strings.HasPrefix(words[1], "-") {
		return ""
	}
	if _, err := program.Find(words[1], policy.Path); err == nil {
		return ""
	}
	return words[1]
}

// loadOnly has the kernel execute a program, and kills it before its first instruction.
// A traced process gets SIGTRAP at its exec, and stops there unless that signal is blocked.
func loadOnly(path string) error {
	runtime.LockOSThread() // the thread is the tracer, and passes on its signal mask
	defer runtime.UnlockOSThread()
	trap := unix.Sigset_t{Val: [16]uint64{1 << (unix.SIGTRAP - 1)}}
	if err := unix.PthreadSigmask(unix.SIG_UNBLOCK, &trap, nil); err != nil {
		return err
	}
	traced := &syscall.SysProcAttr{Ptrace: true, Pdeathsig: unix.SIGKILL, Setsid: true}
	pid, err := syscall.ForkExec(path, []string{path}, &syscall.ProcAttr{Dir: "/", Sys: traced})
	if err != nil {
		return err
	}
	unix.Kill(pid, unix.SIGKILL) // it is our child and not yet reaped, so neither call can miss
	for status := unix.WaitStatus(0); err == nil && !status.Signaled(); {
		_, err = unix.Wait4(pid, &status, 0, nil) // its stop may be reported first
	}
	return nil
}
