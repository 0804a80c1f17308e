// Package front runs with the owner's rights alone. It is the half that keeps
// the pid that the owner started. It reads the input, relays signals, talks to people and
// to systemd, and ends as the job ended. It decides nothing.
package front

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/config"
	"imp/internal/privsep"
	"imp/internal/privsep/relay"
	"imp/internal/safetext"
)

// cancelGrace is how long a cancel waits for a monitor that is stopped or stuck
// before the launch. It will find us gone, and launch nothing.
const cancelGrace = 2500 * time.Millisecond

type front struct {
	*privsep.Process
	voice     relay.Voice
	helper    int    // its pid, while it runs
	mapping   []byte // a large input, until the job runs
	debugging bool
	debugLog  []string         // kept until the monitor has read log-level
	queued    []privsep.Signal // relayed, but perhaps not sent yet
	cancel    privsep.Signal
	giveUp    time.Time
	epilogue  string // for stdout, if all goes well
}

func newFront(p *privsep.Process, epilogue string) *front {
	return &front{Process: p, voice: relay.NewVoice(p), epilogue: epilogue}
}

// Follow is the front of a command that needs no input. It does not return.
func Follow(p *privsep.Process) { newFront(p, "").follow() }

// Banner is the version, and then the features.
func Banner(name string) string { return name + " v" + config.Version + "\n+pam" }

// Version is the front of `imp version`. It does not return.
func Version(p *privsep.Process) { newFront(p, Banner(p.Name)).follow() }

// Whoami is the front of `imp whoami`. It does not return.
func Whoami(p *privsep.Process) {
	newFront(p, p.Name+": unprivileged: "+privsep.IDs()).follow()
}

// Say prints text and ends with success. The monitor must have nothing to do.
func Say(p *privsep.Process, text string) {
	f := newFront(p, text)
	f.reapMonitor()
	f.end(0, "")
}

// Complain prints text and ends with failure. The monitor must have nothing to do.
func Complain(p *privsep.Process, text string) {
	f := newFront(p, "")
	f.reapMonitor()
	f.end(privsep.Exit(1), text)
}

func (f *front) follow() {
	for {
		f.step(-1)
	}
}

// step handles one event, and reports whether it is that watch can be read.
func (f *front) step(watch int) (ready bool) {
	switch event := f.Wait(watch, f.giveUp); {
	case event.Signal.Number != 0:
		f.pass(event.Signal)
	case event.Message != nil:
		f.obey(event.Message)
	case event.Err != nil:
		f.lostMonitor(event.Err)
	case event.Ready:
		return true
	default:
		f.end(f.cancel.Status(), "cancelled by "+unix.SignalName(f.cancel.Number)+" before the launch")
	}
	return false
}

func (f *front) pass(signal privsep.Signal) {
	if !signal.ForJob() {
		return
	}
	if !f.Backlogged() {
		f.queued = f.queued[:0]
	}
	if !slices.Contains(f.queued, signal) {
		f.queued = append(f.queued, signal)
		f.Send(privsep.Message{Kind: privsep.Relay, Signal: signal}.Object())
	}
	if signal.Cancels() && f.giveUp.IsZero() {
		f.cancel, f.giveUp = signal, time.Now().Add(cancelGrace)
	}
}

func (f *front) obey(m *privsep.Message) {
	switch m.Kind {
	case privsep.Log:
		f.log(m.Text)
	case privsep.Debug:
		f.debugging = true
		f.debug()
	case privsep.Print:
		relay.WriteLine(unix.Stdout, m.Text)
	case privsep.Challenge:
		f.prompt(m.Text)
	case privsep.Started:
		f.voice.Notify("READY=1\nSTATUS=running " + m.Text)
		f.Flush()
		unix.Munmap(f.mapping)
		f.voice.Follow(f.Process)
	case privsep.Done:
		f.reapMonitor()
		f.end(m.Status, m.Text)
	}
}

func (f *front) lostMonitor(cause error) {
	if !errors.Is(cause, privsep.ErrClosed) {
		f.end(privsep.Exit(1), "malformed message from the monitor: "+cause.Error())
	}
	f.end(privsep.Exit(1), "the monitor "+describe(f.reapMonitor())+" before the launch")
}

func (f *front) reapMonitor() (status unix.WaitStatus) {
	unix.Wait4(f.Peer, &status, 0, nil)
	return status
}

// end does not return.
func (f *front) end(status unix.WaitStatus, text string) {
	f.stopHelper()
	if text == "" && f.epilogue != "" {
		relay.WriteLine(unix.Stdout, f.epilogue)
	}
	f.voice.End(status, safetext.Line(text))
}

func describe(status unix.WaitStatus) string {
	if status.Signaled() {
		return fmt.Sprintf("was killed by signal %d (%v)", status.Signal(), status.Signal())
	}
	return fmt.Sprintf("exited with status %d", status.ExitStatus())
}

func (f *front) log(text string) { relay.WriteLine(unix.Stderr, f.Name+": "+safetext.Line(text)) }

func (f *front) debug(lines ...string) {
	f.debugLog = append(f.debugLog, lines...)
	if f.debugging {
		for _, line := range f.debugLog {
			f.log("debug: " + line)
		}
		f.debugLog = nil
	}
}
