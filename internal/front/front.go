// Package front runs with the owner's rights alone. It is the half that keeps
// the pid that the owner started. It reads the input, relays signals, talks to people,
// to systemd and to Flux, and ends as the job ended. It lets nothing run.
//
// A job may fill pids.max, and then the runtime cannot make a thread. So once the job
// runs, the front starts no goroutine and sets no timer. See also newFront.
package front

import (
	"crypto/fips140"
	"errors"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/envelope"
	"imp/internal/privsep"
	"imp/internal/privsep/exit"
)

// cancelGrace is how long a cancel waits for a monitor that is stopped or stuck
// before the launch. It will find us gone, and launch nothing.
const cancelGrace = 2500 * time.Millisecond

const unwatched = -1

var never time.Time

type stage int

const (
	launching stage = iota
	running
	ending // the monitor has said its last word
)

type front struct {
	*privsep.Process
	stage     stage
	began     time.Time
	helper    int                // its pid, while it runs
	j         *envelope.Envelope // until the job runs
	mapping   []byte             // what a large j points into
	terminal  terminal
	debugging bool
	debugLog  []string         // kept until the monitor has read log-level
	queued    []privsep.Signal // relayed, but perhaps not sent yet
	cancel    privsep.Signal   // the first that came while no job ran
	giveUp    time.Time        // on the monitor, after that cancel
	epilogue  string           // for stdout, if all goes well
}

func newFront(p *privsep.Process, epilogue string) *front {
	if socket, _ := p.Caller.LookupEnv("NOTIFY_SOCKET"); socket != "" {
		privsep.KeepThreads(2) // a unit has a pids.max, and one spare thread is not always idle in time
	}
	return &front{Process: p, began: time.Now(), terminal: newTerminal(), epilogue: epilogue}
}

// Follow is the front of a command that needs no input. It does not return.
func Follow(p *privsep.Process) { newFront(p, "").follow() }

// Banner is the version, and then the features.
func Banner(name string) string {
	features := "+pam"
	switch {
	case fips140.Enforced():
		features += " +fips140=only"
	case fips140.Enabled():
		features += " +fips140=on"
	}
	return name + " v" + config.Version + "\n" + features
}

// Version is the front of `imp version`. It does not return.
func Version(p *privsep.Process) { newFront(p, Banner(p.Name)).follow() }

// Whoami is the front of `imp whoami`. It does not return.
func Whoami(p *privsep.Process) {
	newFront(p, p.Name+": unprivileged: "+p.IDs()).follow()
}

// Say prints text and ends with success. The monitor must have nothing to do.
func Say(p *privsep.Process, text string) {
	f := newFront(p, text)
	f.reapMonitor()
	f.end(0, "")
}

// Complain prints an error and ends with failure. The monitor must have nothing to do.
func Complain(p *privsep.Process, err error) {
	f := newFront(p, "")
	f.reapMonitor()
	f.end(privsep.Exit(1), err.Error())
}

func (f *front) follow() {
	for {
		f.step(unwatched, never)
	}
}

// step handles one event, or returns at the deadline. It reports whether watch can be read.
func (f *front) step(watch int, deadline time.Time) (ready bool) {
	givingUp := f.stage == launching && f.cancelled()
	if givingUp && (deadline == never || f.giveUp.Before(deadline)) {
		deadline = f.giveUp
	}
	switch event := f.Wait(watch, deadline); {
	case event.Signal.Number != 0:
		f.pass(event.Signal)
	case event.Message != nil:
		f.obey(event.Message)
	case event.Err != nil && f.stage != ending:
		f.lostMonitor(event.Err)
	case event.Ready:
		return true
	case givingUp && hasPassed(f.giveUp):
		f.end(f.cancel.Status(), "cancelled by "+unix.SignalName(f.cancel.Number)+" before the launch")
	}
	return false
}

func (f *front) cancelled() bool { return f.cancel.Number != 0 }

func hasPassed(deadline time.Time) bool { return deadline != never && !time.Now().Before(deadline) }

func (f *front) pass(signal privsep.Signal) {
	if !signal.ForJob() {
		return
	}
	signal = f.terminal.relaying(signal)
	if !f.Backlogged() {
		f.queued = f.queued[:0]
	}
	if !slices.Contains(f.queued, signal) {
		f.queued = append(f.queued, signal)
		f.tell(privsep.Message{Kind: privsep.Relay, Signal: signal})
	}
	if signal.Cancels() && f.stage != running && !f.cancelled() {
		f.cancel, f.giveUp = signal, time.Now().Add(cancelGrace)
	}
}

// tell cannot fail: the text must be fit for RFC 38, and a monitor that has gone shows in step.
func (f *front) tell(m privsep.Message) { f.Send(m.Object()) }

func (f *front) obey(m *privsep.Message) {
	switch m.Kind {
	case privsep.Log:
		f.log(m.Text)
	case privsep.Debug:
		f.debugging = true
		f.debug()
	case privsep.Print:
		writeLine(unix.Stdout, m.Text)
	case privsep.Challenge:
		f.prompt(m.Text)
	case privsep.Question:
		f.answer(m)
	case privsep.Started:
		f.terminal.started(m.PID)
		f.notifyReady("running " + m.Text + ", pid " + strconv.Itoa(m.PID))
		unix.Munmap(f.mapping) // of nil, it does nothing
		f.stage, f.j, f.mapping, f.cancel = running, nil, nil, privsep.Signal{}
	case privsep.Stopped:
		f.terminal.started(m.PID)
		f.jobStopped(m.Signal.Number)
	case privsep.Exited:
		f.terminal.takeBack()
		f.notifyStopping("the shell " + describe(m.Status) + "; waiting for the job's other processes")
	case privsep.Detached, privsep.Done:
		f.finish(m)
	}
}

// finish ends as the monitor says, and after it unless that stays to clean up.
func (f *front) finish(done *privsep.Message) {
	f.stage = ending
	f.stopHelper()
	switch {
	case done.Kind == privsep.Detached:
	case f.cancelled(): // the monitor may have left a step that hangs in the kernel
		f.awaitChild(f.Peer, f.giveUp)
	default:
		f.reapMonitor()
	}
	if id, underFlux := f.Caller.FluxJob(); underFlux && done.Culprit != privsep.Unknown {
		f.tellFlux(id, done)
	}
	if done.Culprit == privsep.TheNode && f.isPrologOrEpilog() {
		f.drain(f.reasonFor(done)) // if this fails, Flux drains the node with a reason of its own
	}
	f.end(done.Status, done.Text)
}

func (f *front) lostMonitor(cause error) {
	switch {
	case !errors.Is(cause, privsep.ErrClosed):
		f.end(privsep.Exit(1), "malformed message from the monitor: "+cause.Error())
	case f.stage == running:
		f.end(unix.WaitStatus(unix.SIGKILL), "the monitor "+describe(f.reapMonitor())+", and the shell with it")
	default:
		f.end(privsep.Exit(1), "the monitor "+describe(f.reapMonitor())+" before the launch")
	}
}

func (f *front) reapMonitor() (status unix.WaitStatus) {
	unix.Wait4(f.Peer, &status, 0, nil)
	return status
}

// end does not return.
func (f *front) end(status unix.WaitStatus, text string) {
	f.stopHelper()
	f.terminal.takeBack()
	if text != "" {
		f.lastWord(text)
	} else if f.epilogue != "" {
		writeLine(unix.Stdout, f.epilogue)
	}
	exit.As(status)
}

func describe(status unix.WaitStatus) string {
	if status.Signaled() {
		return "was killed by signal " + strconv.Itoa(int(status.Signal()))
	}
	return "exited with status " + strconv.Itoa(status.ExitStatus())
}
