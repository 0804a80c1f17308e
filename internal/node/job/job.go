// Package job prepares a job's first process, and keeps track of all the rest.
//
// The calling process becomes their subreaper, so whatever the job starts stays
// its descendant. While the job has processes, Reap must be the only caller of wait.
// Its other child is the keeper of the PAM session: nothing below that one is the job's.
package job

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/node/cgroup"
	"imp/internal/node/spawn"
)

// A Job is a shell and everything that it starts.
type Job struct {
	*spawn.Starter
	Front       int  // the pid of our parent
	SignalGroup bool // every signal goes to the shell's whole process group

	// Cgroup is set if all that enters it, besides the IMP, belongs to the job (RFC 15).
	Cgroup *cgroup.Group
	// WaitsForDescendants means that the job lasts until the last has gone, wherever that is.
	WaitsForDescendants bool

	Began  time.Time
	Status *unix.WaitStatus // the shell's, once it has ended

	counted []cgroup.Group // those that hold the job, the IMP and nothing else
	memory  *cgroup.Group  // the job's, if it has a limit
}

// FindCgroups finds out which cgroups are the job's own. It follows PAM, which can
// move the job or put helpers beside it. A name alone proves nothing: an ssh
// login can be in flux-pam-123.scope.
func (j *Job) FindCgroups() (finding string) {
	home, _ := cgroup.Current() // a group that cannot be found is no job's
	j.WaitsForDescendants = home.IsJob()
	if !j.WaitsForDescendants {
		return "no job cgroup"
	}
	if born, err := cgroup.Of(j.PID); err != nil || born != home || !j.alone(home) {
		return "the job does not have " + home.Dir() + " to itself"
	}
	if home.IsContainer() {
		j.Cgroup, j.WaitsForDescendants = &home, false
	}
	j.counted = []cgroup.Group{home}
	for _, controller := range []string{"memory", "cpuacct"} {
		if g := cgroup.Controller(j.PID, controller); !g.Layout.V2 && j.alone(g) {
			j.counted = append(j.counted, g)
		}
	}
	return "job cgroup " + home.Dir()
}

// Totals returns what the job used, or nil if it has no cgroup of its own.
func (j *Job) Totals() *cgroup.Totals { return cgroup.Count(j.counted) }

// Start lets the shell go. Shell can be read when it runs, or has failed to.
func (j *Job) Start(notAfter time.Time) error {
	if err := unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0); err != nil {
		return fmt.Errorf("cannot become a subreaper: %w", err)
	}
	j.setOOMScores()
	j.Began = time.Now()
	return j.Release(notAfter)
}

// Abandon ends a job whose shell never ran.
func (j *Job) Abandon() {
	if j.Status == nil {
		j.Dismiss()
	}
}

// KillKeeper kills the keeper of the PAM session, unless it has been reaped. group takes its modules' helpers too.
func (j *Job) KillKeeper(group bool) {
	if j.Keeper != 0 && !(group && unix.Kill(-j.Keeper, unix.SIGKILL) == nil) {
		unix.Kill(j.Keeper, unix.SIGKILL) // root can always signal a child that it has not reaped
	}
}

// Signal sends sig to the shell, or to its process group. Once the shell has
// been reaped its pid may be another's, so nothing is sent.
func (j *Job) Signal(sig unix.Signal, group bool) {
	if j.Status != nil || j.PID == 0 {
		return
	}
	if (group || j.SignalGroup) && unix.Kill(-j.PID, sig) == nil {
		return
	}
	unix.Kill(j.PID, sig) // root can always signal a child that it has not reaped
}

// Reap collects every child that has ended. It returns the signal that has stopped
// the shell, if any, and whether the shell has ended just now.
func (j *Job) Reap() (stoppedBy unix.Signal, ended bool) {
	for {
		var status unix.WaitStatus
		pid, _ := unix.Wait4(-1, &status, unix.WNOHANG|unix.WUNTRACED|unix.WALL, nil)
		switch {
		case pid <= 0:
			return stoppedBy, ended
		case pid == j.Keeper && !status.Stopped():
			j.Keeper = 0
		case pid != j.PID || j.Status != nil:
		case status.Stopped():
			stoppedBy = status.StopSignal()
		default:
			j.Status, ended = &status, true
		}
	}
}

// HasDescendants reports whether some child that has not been reaped is the job's.
func (j *Job) HasDescendants() bool {
	if j.Keeper == 0 {
		return hasChild(unix.P_ALL, 0)
	}
	return slices.ContainsFunc(processes(), func(pid int) bool { return pid != j.Keeper && hasChild(unix.P_PID, pid) })
}

func hasChild(kind, pid int) bool {
	return unix.Waitid(kind, pid, new(unix.Siginfo), unix.WEXITED|unix.WNOHANG|unix.WNOWAIT|unix.WALL, nil) == nil
}

// Members lists the processes in Cgroup but for the IMP's; none if that is nil.
func (j *Job) Members() ([]int, error) {
	if j.Cgroup == nil {
		return nil, nil
	}
	return j.others(*j.Cgroup)
}

// others lists the processes in g but for the IMP's.
func (j *Job) others(g cgroup.Group) ([]int, error) {
	pids, err := g.Members()
	imp := []int{unix.Getpid()}
	if j.Keeper != 0 {
		imp = append(imp, j.Keeper)
	}
	if j.frontLives() {
		imp = append(imp, j.Front)
	}
	return slices.DeleteFunc(pids, func(pid int) bool { return slices.Contains(imp, pid) }), err
}

// frontLives reports whether Front is still the front's pid. A dead front's may be reused.
func (j *Job) frontLives() bool { return unix.Getppid() == j.Front }

// alone reports whether g holds the shell, and besides that only the IMP.
func (j *Job) alone(g cgroup.Group) bool {
	pids, err := j.others(g)
	return err == nil && slices.Equal(pids, []int{j.PID})
}
