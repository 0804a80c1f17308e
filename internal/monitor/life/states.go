package life

import "time"

// A State is what the monitor is doing, or waiting for.
type State int

// The states. Life.due says which follows which. Those from Measuring to Recording last until Life.Finish.
const (
	Running     State = iota // the shell runs
	Waiting                  // other processes are left, and the front's end must follow theirs
	Settling                 // the job cgroup is empty, but a process leaves it a moment before it can be reaped
	Pausing                  // in a job cgroup, a caller that knows the C IMP follows its TERM with USR1
	Terminating              // what outlived the shell has had TERM
	Killing                  // every process gets KILL, again and again
	Stuck                    // the same, after those that will not die have been named
	Measuring                // the job is over; its usage is read before systemd can remove its cgroup
	Removing                 // the device filter and the private files
	Closing                  // the PAM session
	Aborting                 // that took too long, and the keeper is killed
	Recording                // the end, or the refusal
	Detached                 // the front has been let go; daemons or overdue work keep the monitor
	Done
)

// deadlines says how long each state may last; 0 is no limit. The next state then begins, and
// unfinished work goes on beside it.
//
// Flux fails a job whose IMP outlasts the leader's by 30 seconds, and sdexec gives up 30 seconds after USR1.
var deadlines = [Done + 1]struct{ normal, afterCancel time.Duration }{
	Settling:    {quickly, quickly},
	Pausing:     {time.Second, time.Second},
	Terminating: {5 * time.Second, 5 * time.Second},
	Killing:     {StuckAfter, StuckAfter},
	Removing:    {3 * time.Second, 2 * time.Second},
	Closing:     {0, 5 * time.Second},
	Aborting:    {0, 100 * time.Millisecond},
	Recording:   {0, 2 * time.Second},
}

const (
	// StuckAfter is how long a process may outlive KILL before it is named.
	StuckAfter = 10 * time.Second

	// cancelGrace is the most that is left to the work that a cancel interrupts, and to each
	// step of a cancelled refusal. The front waits only a little longer for a launch to be called off.
	cancelGrace = 2 * time.Second

	// How often to look for what no signal announces.
	quickly, slowly = 20 * time.Millisecond, time.Second
)
