// Package job starts a job's first process, and keeps track of all the rest.
//
// The calling process becomes their subreaper, so whatever the job starts stays
// its descendant, and Reap must be the only caller of wait.
package job

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/cgroup"
	"imp/internal/node/spawn"
)

// A Spec says what to start, and where it stands.
type Spec struct {
	spawn.Spec
	// Cgroup is the job cgroup that we were started in, if we were.
	Cgroup *cgroup.Group
	// Strayed means that PAM has moved us, and so the job, out of Cgroup.
	Strayed bool
	// Front is the pid of our parent, which is in Cgroup but not of the job.
	Front int
	// SignalGroup sends every signal to the shell's whole process group.
	SignalGroup bool
}

// A Job is a shell and everything that it starts.
type Job struct {
	Spec
	PID     int
	Began   time.Time
	Status  *unix.WaitStatus // the shell's, once it has ended
	Orphans bool             // at the last Reap, some descendant was left

	terminal terminal
}

// Start starts the shell. The kernel kills it if the calling thread ends.
func Start(s Spec) (*Job, error) {
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return nil, fmt.Errorf("cannot become a subreaper: %w", err)
	}
	j := &Job{Spec: s, Began: time.Now()}
	j.terminal.owner, _ = unix.Getpgid(s.Front)
	// In a pipeline, another member may need the terminal.
	j.terminal.lent = j.terminal.inForeground(unix.Stdin) && j.terminal.inForeground(unix.Stdout)
	s.Supervised, s.Foreground = true, j.terminal.lent
	var err error
	if j.PID, err = s.Spec.Start(); err != nil {
		j.terminal.takeBack(0)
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
	if sig == unix.SIGTSTP {
		j.terminal.ctrlZ = true
	}
	if sig == unix.SIGCONT && j.terminal.suspended {
		j.terminal.resume(j.PID)
		group = true // the terminal stopped all of it
	}
	if !(group || j.SignalGroup) || unix.Kill(-j.PID, sig) != nil {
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
			j.terminal.takeBack(j.PID)
		}
	}
}

// Members lists the job cgroup's processes but for our two; none outside a job cgroup.
func (j *Job) Members() ([]int, error) {
	if j.Cgroup == nil {
		return nil, nil
	}
	return others(*j.Cgroup, j.Front)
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
