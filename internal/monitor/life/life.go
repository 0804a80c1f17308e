// Package life decides what happens to a job from its start to the monitor's end, and how a
// refusal is cleaned up. It makes no system calls and reads no clock: the monitor tells it what has
// happened, and asks Next where that leads. states.go has the states and their deadlines.
package life

import (
	"slices"
	"time"
)

// Processes says which of a job's processes are left.
type Processes struct {
	Shell       bool
	Members     bool // of the job cgroup
	Descendants bool // of the monitor, wherever they are
}

// A Job is what is known of a job at its start.
type Job struct {
	HasCgroup           bool // a job cgroup
	WaitsForDescendants bool // the front does, although there is no job cgroup
	NeedsCleanup        bool // something was set up that must last as long as the last process
}

// A Life is the state of one job.
type Life struct {
	job      Job
	look     func() Processes
	state    State
	deadline time.Time // of that state; zero for none
	progress [Done + 1]progress

	empty         bool // no process is left. From then on, what a PAM module left would pass for the job's.
	refused       bool
	endsLeftovers bool
	cancelled     bool // every step has a deadline, and any process that is left is killed
}

type progress int

const (
	ahead progress = iota
	begun
	overdue
	finished
)

// New returns the life of a job whose shell has just been started. look finds out what is left of it.
func New(job Job, look func() Processes) *Life {
	l := &Life{job: job, look: look}
	if !job.HasCgroup {
		l.progress[Settling], l.progress[Pausing] = finished, finished
	}
	return l
}

// Refuse says that the shell never ran, and that no process is left.
func (l *Life) Refuse() {
	l.refused, l.empty = true, true
	l.Finish(Measuring)
}

// EndLeftovers has whatever outlives the shell ended.
func (l *Life) EndLeftovers() { l.endsLeftovers = true }

// Interrupt is for a signal that asks the job to end. If no process is left to take it, it is a Cancel.
func (l *Life) Interrupt(now time.Time) {
	if l.empty {
		l.Cancel(now)
	}
}

// Cancel kills the job, and bounds all that follows.
func (l *Life) Cancel(now time.Time) {
	if !l.cancelled && Measuring <= l.state && l.state <= Recording {
		l.deadline = earlier(l.deadline, now.Add(cancelGrace))
	}
	l.cancelled = true
}

// Finish says that the work of a state is done, in time or not.
func (l *Life) Finish(s State) {
	l.progress[s] = finished
	if s == Closing {
		l.progress[Aborting] = finished
	}
}

// Next returns the state that the job is in now. If that is new, the monitor must begin it and
// ask again. Otherwise it waits until something happens, or until wake if that is not zero.
func (l *Life) Next(now time.Time) (state State, isNew bool, wake time.Time) {
	var left Processes
	if !l.empty {
		left = l.look()
		l.empty = left == Processes{}
	}
	if l.progress[l.state] == begun && !l.deadline.IsZero() && !now.Before(l.deadline) {
		l.progress[l.state] = overdue
	}
	if due := l.due(left); due != l.state {
		l.state, l.deadline = due, l.deadlineOf(due, now)
	}
	isNew = l.progress[l.state] == ahead
	l.progress[l.state] = begun

	// The end of a descendant is announced. That of another member of the job cgroup is not, nor is a move.
	wake = l.deadline
	if l.state == Stuck || left.Members && left.Descendants && l.state != Killing {
		wake = earlier(wake, now.Add(slowly))
	} else if l.state == Killing || left.Members {
		wake = earlier(wake, now.Add(quickly))
	}
	return l.state, isNew, wake
}

// due returns the state in which the job should be.
func (l *Life) due(left Processes) State {
	switch {
	case l.empty:
		return l.firstOf(Measuring, Removing, Closing, Aborting, Recording, l.last())
	case l.cancelled:
		return l.firstOf(Killing, Stuck)
	case left.Shell:
		return Running
	case l.endsLeftovers:
		return l.firstOf(Pausing, Terminating, Killing, Stuck)
	case left.Members || l.job.WaitsForDescendants:
		return Waiting
	case l.job.NeedsCleanup: // for daemons, which hold up neither the record nor the front
		return l.firstOf(Settling, Measuring, Recording, Detached)
	default:
		return l.firstOf(Settling, Measuring, Recording, l.last())
	}
}

// firstOf returns the first of the states that is neither finished nor overdue. The last never is.
func (l *Life) firstOf(sequence ...State) State {
	return sequence[slices.IndexFunc(sequence, func(s State) bool { return l.progress[s] <= begun })]
}

// last is Done, unless some work is overdue.
func (l *Life) last() State {
	if slices.Contains(l.progress[Measuring:Recording+1], overdue) {
		return Detached
	}
	return Done
}

func (l *Life) deadlineOf(s State, entered time.Time) time.Time {
	limit := deadlines[s].normal
	if l.cancelled {
		limit = deadlines[s].afterCancel
	}
	if l.cancelled && l.refused {
		limit = min(limit, cancelGrace)
	}
	if limit == 0 {
		return time.Time{}
	}
	return entered.Add(limit)
}

// earlier takes a zero deadline for none.
func earlier(deadline, t time.Time) time.Time {
	if deadline.IsZero() || t.Before(deadline) {
		return t
	}
	return deadline
}
