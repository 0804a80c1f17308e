// Package life decides what happens to a job from its start to the monitor's end, and how a
// refusal is cleaned up. It makes no system calls and reads no clock: the monitor tells it what has
// happened, and asks Next what to do. states.go has the states and their deadlines.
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

	killPause time.Duration
	nextKill  time.Time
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
	if !l.cancelled && l.state.isWork() {
		l.deadline = earlier(l.deadline, now.Add(cancelGrace))
	}
	l.cancelled = true
}

// Finish says that the work of a state is done, in time or not.
func (l *Life) Finish(s State) { l.progress[s] = finished }

// Next returns what to do now. Wait means: until something happens, or until wake if that is not zero.
func (l *Life) Next(now time.Time) (action Action, wake time.Time) {
	var left Processes
	if !l.empty {
		left = l.look()
		l.empty = left == Processes{}
	}
	if l.due(left) == l.state && !l.deadline.IsZero() && !now.Before(l.deadline) {
		l.progress[l.state] = overdue
		action = states[l.state].overdue
	}
	if action == Wait {
		action = l.enter(l.due(left), now)
	}
	wake = l.deadline
	if action == Wait && (l.state == Killing || l.state == Stuck) {
		action = l.killIfDue(now)
		wake = earlier(wake, l.nextKill)
	}
	if left.Members && left.Descendants {
		wake = earlier(wake, now.Add(moveInterval))
	} else if left.Members {
		wake = earlier(wake, now.Add(memberInterval))
	}
	return action, wake
}

// due returns the state in which the job should be.
func (l *Life) due(left Processes) State {
	switch {
	case l.empty:
		return l.firstOf(Measuring, Removing, Closing, Recording, l.last())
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

// enter returns the state's action, if it has not been taken before.
func (l *Life) enter(s State, now time.Time) Action {
	if s == l.state {
		return Wait
	}
	limit := states[s].normal
	if l.cancelled {
		limit = states[s].afterCancel
	}
	if l.cancelled && l.refused {
		limit = min(limit, cancelGrace)
	}
	l.state, l.deadline = s, time.Time{}
	if limit != unlimited {
		l.deadline = now.Add(limit)
	}
	if l.progress[s] != ahead {
		return Wait
	}
	l.progress[s] = begun
	return states[s].begin
}

func (l *Life) killIfDue(now time.Time) Action {
	if now.Before(l.nextKill) {
		return Wait
	}
	l.killPause = min(max(2*l.killPause, firstKillPause), lastKillPause)
	l.nextKill = now.Add(l.killPause)
	return Kill
}

// earlier takes a zero deadline for none.
func earlier(deadline, t time.Time) time.Time {
	if deadline.IsZero() || t.Before(deadline) {
		return t
	}
	return deadline
}
