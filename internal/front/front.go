// Package front is the half that keeps the pid that the owner started, and only
// the owner's rights. It reads the input, relays signals, talks to people and
// to systemd, and ends as the job ended. It decides nothing.
package front

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/privsep"
	"imp/internal/safetext"
)

// cancelGrace is how long a cancel waits for a monitor that is stuck, as in
// NSS, before the launch. It will find us gone, and launch nothing.
const cancelGrace = 2 * time.Second

type front struct {
	*privsep.Process
	helper    int    // its pid, while it runs
	mapping   []byte // a large input, until it has been sent
	debugging bool
	debugLog  []string         // kept until the monitor has read log-level
	queued    []privsep.Signal // relayed, but perhaps not sent yet
	started   bool
	cancel    privsep.Signal
	giveUp    time.Time
	epilogue  string // for stdout, if all goes well
}

// Follow is the front of a command that needs no input. It does not return.
func Follow(p *privsep.Process) { (&front{Process: p}).follow() }

// Whoami is the front of `imp whoami`. It does not return.
func Whoami(p *privsep.Process) {
	(&front{Process: p, epilogue: p.Name + ": unprivileged: " + privsep.IDs()}).follow()
}

// Say prints text and ends with success. The monitor must have nothing to do.
func Say(p *privsep.Process, text string) {
	f := &front{Process: p, epilogue: text}
	f.reapMonitor()
	f.end(0, "")
}

// Complain prints text and ends with failure. The monitor must have nothing to do.
func Complain(p *privsep.Process, text string) {
	f := &front{Process: p}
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
		f.relay(event.Signal)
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

func (f *front) relay(signal privsep.Signal) {
	if !signal.ForJob() {
		return
	}
	if !f.Backlogged() {
		f.queued = f.queued[:0]
	}
	if !slices.Contains(f.queued, signal) {
		f.queued = append(f.queued, signal)
		f.Send(privsep.Message{Kind: privsep.Relay, Signal: signal})
	}
	if signal.Cancels() && !f.started && f.giveUp.IsZero() {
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
		writeLine(unix.Stdout, m.Text)
	case privsep.Challenge:
		f.prompt(m.Text)
	case privsep.Started:
		f.started, f.giveUp = true, time.Time{}
		f.notify("READY=1\nSTATUS=running " + m.Text)
	case privsep.Suspended:
		unix.Kill(0, unix.SIGSTOP) // so that the person's shell takes the terminal; its SIGCONT is relayed
	case privsep.Exited:
		f.notify("STOPPING=1\nSTATUS=the shell " + describe(m.Status) + "; waiting for the job's other processes")
	case privsep.Done:
		f.reapMonitor()
		f.end(m.Status, m.Text)
	case privsep.Detached:
		f.end(m.Status, m.Text)
	}
}

func (f *front) lostMonitor(cause error) {
	if !errors.Is(cause, privsep.ErrClosed) {
		f.end(privsep.Exit(1), "malformed message from the monitor: "+cause.Error())
	}
	text := "the monitor " + describe(f.reapMonitor())
	if f.started {
		f.end(privsep.Signal{Number: unix.SIGKILL}.Status(), text+", and the shell with it")
	}
	f.end(privsep.Exit(1), text+" before the launch")
}

func (f *front) reapMonitor() (status unix.WaitStatus) {
	unix.Wait4(f.Peer, &status, 0, nil)
	return status
}

// end does not return.
func (f *front) end(status unix.WaitStatus, text string) {
	f.stopHelper()
	if text != "" {
		f.log(text)
		f.notify("STATUS=" + safetext.Line(text))
	} else if f.epilogue != "" {
		writeLine(unix.Stdout, f.epilogue)
	}
	privsep.EndAs(status)
}

func describe(status unix.WaitStatus) string {
	if status.Signaled() {
		return fmt.Sprintf("was killed by signal %d (%v)", status.Signal(), status.Signal())
	}
	return fmt.Sprintf("exited with status %d", status.ExitStatus())
}

func (f *front) log(text string) { writeLine(unix.Stderr, f.Name+": "+safetext.Line(text)) }

func (f *front) debug(lines ...string) {
	f.debugLog = append(f.debugLog, lines...)
	if f.debugging {
		for _, line := range f.debugLog {
			f.log("debug: " + line)
		}
		f.debugLog = nil
	}
}

// writeLine does without os.File, for which a broken pipe here would be fatal.
func writeLine(fd int, text string) {
	for line := []byte(text + "\n"); len(line) > 0; {
		n, err := unix.Write(fd, line)
		if err == unix.EAGAIN {
			unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLOUT}}, -1)
		} else if err != nil {
			return
		}
		line = line[max(n, 0):]
	}
}
