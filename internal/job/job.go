// Package job starts a job's first process, and keeps track of all the rest.
//
// The calling process becomes their subreaper, so whatever the job starts stays
// its descendant, and Reap must be the only caller of wait.
package job

import (
	"errors"
	"fmt"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/cgroup"
)

// A Spec says what to start. The process gets a process group of its own, "/"
// as its directory, and the descriptors that are not close-on-exec.
type Spec struct {
	Path      string
	Args, Env []string
	// Credential is whom to become for good; nil for no change.
	Credential *syscall.Credential
	// Cgroup is the job cgroup that we were started in, if we were.
	Cgroup *cgroup.Group
	// Confinement, if any, says where the process must be born.
	Confinement *Confinement
	// Front is the pid of our parent, which is in Cgroup but not of the job.
	Front int
}

// A Job is a shell and everything that it starts.
type Job struct {
	PID     int
	Began   time.Time
	Status  *unix.WaitStatus // the shell's, once it has ended
	Orphans bool             // at the last Reap, some descendant was left

	cgroup   *cgroup.Group
	front    int
	terminal terminal
}

// A StartError means that the program could not be executed.
type StartError struct {
	Path  string
	Errno syscall.Errno
}

// Error gives the text of strerror(3), which scripts match.
func (e *StartError) Error() string {
	text := e.Errno.Error()
	return e.Path + ": " + strings.ToUpper(text[:1]) + text[1:]
}

// ExitCode is 127 if there is no such program and otherwise 126, as in a shell.
func (e *StartError) ExitCode() int {
	if e.Errno == unix.ENOENT || e.Errno == unix.ENOTDIR {
		return 127
	}
	return 126
}

// Find returns name if it has a slash, and else the first executable file of
// that name in the folders of search, as execvp(3) would.
func Find(name, search string) (string, error) {
	if strings.Contains(name, "/") {
		return name, nil
	}
	missing := &StartError{name, unix.ENOENT}
	for dir := range strings.SplitSeq(search, ":") {
		if dir == "" {
			dir = "."
		}
		var st unix.Stat_t
		if path := dir + "/" + name; unix.Stat(path, &st) == nil && st.Mode&unix.S_IFMT == unix.S_IFREG {
			if st.Mode&0o111 != 0 {
				return path, nil
			}
			missing.Errno = unix.EACCES
		}
	}
	return "", missing
}

// ForkExec is syscall.ForkExec with a *StartError.
func ForkExec(path string, args []string, attr *syscall.ProcAttr) (int, error) {
	pid, err := syscall.ForkExec(path, args, attr)
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = &StartError{path, errno}
	}
	return pid, err
}

// Start starts the shell. The kernel kills it if the calling thread ends.
func Start(s Spec) (*Job, error) {
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return nil, fmt.Errorf("cannot become a subreaper: %w", err)
	}
	j := &Job{Began: time.Now(), cgroup: s.Cgroup, front: s.Front}
	j.terminal.owner, _ = unix.Getpgid(s.Front)
	sys := &syscall.SysProcAttr{
		Credential: s.Credential,
		Pdeathsig:  unix.SIGKILL,
		Setpgid:    true,
		Foreground: j.terminal.inForeground(unix.Stdin),
		Ctty:       unix.Stdin,
	}
	if c := s.Confinement; c != nil && c.own {
		sys.UseCgroupFD, sys.CgroupFD = true, c.dir
	}
	j.terminal.lent = sys.Foreground
	var err error
	j.PID, err = ForkExec(s.Path, s.Args, &syscall.ProcAttr{Dir: "/", Env: s.Env, Files: []uintptr{0, 1, 2}, Sys: sys})
	if err != nil {
		j.terminal.takeBack()
		return nil, err
	}
	return j, nil
}

// Signal sends sig to the shell, or to its process group. Once the shell has
// been reaped its pid may be another's, so nothing is sent.
func (j *Job) Signal(sig unix.Signal, group bool) {
	if j.Status != nil {
		return
	}
	if sig == unix.SIGCONT && j.terminal.suspended {
		j.terminal.resume(j.PID)
		group = true // the terminal stopped all of it
	}
	if !group || unix.Kill(-j.PID, sig) != nil {
		unix.Kill(j.PID, sig)
	}
}

// Reap collects every child that has ended. It reports whether the job was
// suspended from the terminal, in which case the front must stop too.
func (j *Job) Reap() (suspended bool) {
	for {
		var status unix.WaitStatus
		pid, err := unix.Wait4(-1, &status, unix.WNOHANG|unix.WUNTRACED|unix.WALL, nil)
		switch {
		case pid <= 0:
			j.Orphans = err != unix.ECHILD
			return suspended
		case pid != j.PID || j.Status != nil:
		case status.Stopped():
			suspended = j.terminal.stopped(j.PID, status.StopSignal())
		default:
			j.Status = &status
			j.terminal.takeBack()
		}
	}
}

// Members lists the job cgroup's processes but for our two; none outside a job cgroup.
func (j *Job) Members() ([]int, error) {
	if j.cgroup == nil {
		return nil, nil
	}
	return others(*j.cgroup, j.front)
}

func others(g cgroup.Group, front int) ([]int, error) {
	pids, err := g.Members()
	self, parent := unix.Getpid(), unix.Getppid()
	kept := pids[:0]
	for _, pid := range pids {
		if pid != self && (pid != front || pid != parent) { // a dead front's pid may be reused
			kept = append(kept, pid)
		}
	}
	return kept, err
}
