package life

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

const forever = 1000 * time.Hour

var epoch = time.Unix(1_800_000_000, 0)

// A process is one of a simulated job's.
type process struct {
	member, descendant bool
	exits              time.Duration // by itself
	ignoresTerm        bool
	survivesKill       time.Duration
}

// A signal is something that the caller does.
type signal struct {
	at   time.Duration
	name string // TERM, INT or USR1; a front that is killed counts as USR1
}

// A scenario is a job, and all that happens to it.
type scenario struct {
	Job
	refused                bool
	shell                  process
	others                 []process
	signals                []signal
	removal, close, record time.Duration
}

// A deed is a state that the monitor was told to begin, or a round of killing.
type deed struct {
	at    time.Duration
	state State
	left  Processes
}

// deedNames has the states in which the monitor does something.
var deedNames = map[State]string{
	Terminating: "terminate", Killing: "kill", Stuck: "name-stuck", Measuring: "measure", Removing: "remove",
	Closing: "close", Aborting: "kill-keeper", Recording: "record", Detached: "detach", Done: "exit",
}

// A run plays the monitor's part in a scenario, by a clock of its own.
type run struct {
	scenario
	life     *Life
	now      time.Duration
	finishes [Done]time.Duration // by state; negative for no work under way
	deeds    []deed
}

func (s scenario) play() *run {
	r := &run{scenario: s}
	r.others, r.signals = slices.Clone(s.others), slices.Clone(s.signals)
	for state := range r.finishes {
		r.finishes[state] = -1
	}
	r.life = New(s.Job, r.look)
	if s.refused {
		r.shell, r.others = process{}, nil
		r.life.Refuse()
	}
	for steps := 0; steps < 100_000; steps++ {
		r.deliver()
		state, isNew, wake := r.life.Next(epoch.Add(r.now))
		switch {
		case isNew && state != Killing:
			r.do(state)
		case state == Killing, state == Stuck:
			r.do(Killing)
			r.wait(wake)
		default:
			r.wait(wake)
		}
		if state == Done || r.now >= forever {
			break
		}
	}
	return r
}

func (r *run) look() (left Processes) {
	left.Shell = r.shell.exits > r.now
	for _, p := range r.others {
		if p.exits > r.now {
			left.Members = left.Members || p.member
			left.Descendants = left.Descendants || p.descendant
		}
	}
	return left
}

// deliver tells the life what is due, as the monitor would.
func (r *run) deliver() {
	for state, at := range r.finishes {
		if at >= 0 && at <= r.now {
			r.life.Finish(State(state))
			r.finishes[state] = -1
		}
	}
	for ; len(r.signals) > 0 && r.signals[0].at <= r.now; r.signals = r.signals[1:] {
		r.life.Interrupt(epoch.Add(r.now))
		switch r.signals[0].name {
		case "TERM":
			r.life.EndLeftovers()
			r.terminate(&r.shell)
		case "USR1":
			r.life.Cancel(epoch.Add(r.now))
		}
	}
}

func (r *run) terminate(p *process) {
	if !p.ignoresTerm {
		p.exits = min(p.exits, r.now+time.Millisecond)
	}
}

// wait moves the clock to the next thing that a monitor would hear of. The end of a mere member is none.
func (r *run) wait(wake time.Time) {
	next := forever
	consider := func(at time.Duration) {
		if at > r.now {
			next = min(next, at)
		}
	}
	if !wake.IsZero() {
		next = max(r.now, wake.Sub(epoch))
	}
	consider(r.shell.exits)
	for _, p := range r.others {
		if p.descendant {
			consider(p.exits)
		}
	}
	for _, s := range r.signals {
		consider(s.at)
	}
	for _, at := range r.finishes {
		consider(at)
	}
	r.now = next
}

func (r *run) do(state State) {
	if deedNames[state] != "" {
		r.deeds = append(r.deeds, deed{r.now, state, r.look()})
	}
	switch state {
	case Terminating:
		for i := range r.others {
			r.terminate(&r.others[i])
		}
	case Killing:
		r.shell.exits = min(r.shell.exits, r.now+time.Millisecond+r.shell.survivesKill)
		for i, p := range r.others {
			r.others[i].exits = min(p.exits, r.now+time.Millisecond+p.survivesKill)
		}
	case Measuring:
		r.finishes[Measuring] = r.now
	case Removing:
		r.finishes[Removing] = r.now + r.removal
	case Closing:
		r.finishes[Closing] = r.now + r.close
	case Aborting:
		r.finishes[Closing] = r.now + time.Millisecond
	case Recording:
		r.finishes[Recording] = r.now + r.record
	}
}

// story tells the deeds in order. Of the rounds of killing, it has only the first.
func (r *run) story() string {
	var words []string
	for i, d := range r.deeds {
		if d.state != Killing || i == r.index(Killing) {
			words = append(words, fmt.Sprint(deedNames[d.state], "@", d.at))
		}
	}
	return strings.Join(words, " ")
}

// index returns the place of the first such deed, or -1.
func (r *run) index(state State) int {
	return slices.IndexFunc(r.deeds, func(d deed) bool { return d.state == state })
}

func (r *run) count(state State) (n int) {
	for _, d := range r.deeds {
		if d.state == state {
			n++
		}
	}
	return n
}

// frontEnds returns the deed that tells the front to end. There must be one.
func (r *run) frontEnds() int {
	if i := r.index(Detached); i >= 0 {
		return i
	}
	return r.index(Done)
}

// lastExit returns when the job's last process ended.
func (r *run) lastExit() time.Duration {
	last := r.shell.exits
	for _, p := range r.others {
		last = max(last, p.exits)
	}
	return last
}
