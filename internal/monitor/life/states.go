package life

import "time"

// A State is what the monitor is waiting for.
type State int

// The states. Life.due says which follows which.
const (
	Running     State = iota // the shell runs
	Waiting                  // other processes are left, and the front's end must follow theirs
	Settling                 // the job cgroup is empty, but a process leaves it a moment before it can be reaped
	Pausing                  // in a job cgroup, a caller that knows the C IMP follows its TERM with USR1
	Terminating              // what outlived the shell has had TERM
	Killing                  // every process gets KILL, in rounds
	Stuck                    // the same, after those that will not die have been named
	Measuring                // the job is over; its usage is read before systemd can remove its cgroup
	Removing                 // the device filter and the private files
	Closing                  // the PAM session
	Recording                // the end, or the refusal
	Detached                 // the front has been let go; daemons or overdue work keep the monitor
	Done
)

// An Action is something for the monitor to do.
type Action int

// The actions. The monitor answers Measure, Remove, Close and Record with Finish.
const (
	Wait Action = iota
	Terminate
	Kill
	NameStuck
	Measure
	Remove
	Close
	KillKeeper
	Record
	Detach
	Exit
)

const unlimited time.Duration = 0

// states says what is done when a state is first entered, how long it may last, and what is done if it
// lasts longer. The next state then begins, and unfinished work goes on beside it.
//
// Flux fails a job whose IMP outlasts the leader's by 30 seconds, and sdexec gives up 30 seconds after USR1.
var states = [...]struct {
	begin               Action
	normal, afterCancel time.Duration
	overdue             Action
}{
	Running:     {Wait, unlimited, unlimited, Wait},
	Waiting:     {Wait, unlimited, unlimited, Wait},
	Settling:    {Wait, 20 * time.Millisecond, 20 * time.Millisecond, Wait},
	Pausing:     {Wait, time.Second, time.Second, Wait},
	Terminating: {Terminate, 5 * time.Second, 5 * time.Second, Wait},
	Killing:     {Wait, StuckAfter, StuckAfter, NameStuck},
	Stuck:       {Wait, unlimited, unlimited, Wait},
	Measuring:   {Measure, unlimited, unlimited, Wait},
	Removing:    {Remove, 3 * time.Second, 2 * time.Second, Wait},
	Closing:     {Close, unlimited, 5 * time.Second, KillKeeper},
	Recording:   {Record, unlimited, 2 * time.Second, Wait},
	Detached:    {Detach, unlimited, unlimited, Wait},
	Done:        {Exit, unlimited, unlimited, Wait},
}

const (
	// StuckAfter is how long a process may outlive KILL before it is named.
	StuckAfter = 10 * time.Second

	// cancelGrace is the most that is left to the work that a cancel interrupts, and to
	// each step of a cancelled refusal. A front waits only a little longer for a launch to be called off.
	cancelGrace = 2 * time.Second

	// A process that is stuck in the kernel survives any number of rounds of killing, so the pause between them grows.
	firstKillPause, lastKillPause = 10 * time.Millisecond, time.Second

	// The end of a descendant is announced. That of another member of the job cgroup is not, nor is a move.
	memberInterval, moveInterval = 20 * time.Millisecond, time.Second
)

// isWork reports whether the state lasts until the monitor has finished something.
func (s State) isWork() bool { return Measuring <= s && s <= Recording }
