package monitor

import (
	"errors"
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sys/unix"

	"imp/internal/privsep"
	"imp/internal/safetext"
)

const unwatched = -1

var never time.Time

// An inbox is what has come from the owner before the launch.
type inbox struct {
	due     privsep.Kind // the one message that the front may send, if any
	message *privsep.Message
	pending []privsep.Event // for the job, once it has started
}

// cancelled is a signal that came before the launch, and called it off.
type cancelled privsep.Signal

func (c cancelled) Error() string {
	return "cancelled by " + unix.SignalName(c.Number) + " before the launch"
}

// A frontFailure is the front's own word on why there is no request.
type frontFailure string

func (f frontFailure) Error() string { return string(f) }

var errDeadline, errFrontGone = errors.New("no answer in time"), errors.New("the front process has gone")

// attend handles events before the launch, until watch can be read or the
// message that is due has come.
func (m *monitor) attend(watch int, deadline time.Time) error {
	const maxPending = 1024
	for {
		event := m.Wait(watch, deadline)
		signal, message := signalIn(event), event.Message
		switch {
		case signal.Cancels():
			return cancelled(signal)
		case signal.ForJob() && len(m.pending) < maxPending:
			m.pending = append(m.pending, privsep.Event{Signal: signal})
		case signal.Number != 0:
		case event.Ready:
			return nil
		case event.Err == nil && message == nil:
			return errDeadline
		case event.Err != nil || m.due == "" || message.Kind != m.due && message.Kind != privsep.Failed:
			return frontFault(event)
		default:
			m.due, m.message = "", message
			return nil
		}
	}
}

// await returns the message that is due.
func (m *monitor) await(deadline time.Time) (*privsep.Message, error) {
	if m.message == nil {
		if err := m.attend(unwatched, deadline); err != nil {
			return nil, err
		}
	}
	if m.message.Kind == privsep.Failed {
		return nil, frontFailure(safetext.Cut(m.message.Text, 1024))
	}
	return m.message, nil
}

// pause waits for at most d, unless the launch is called off meanwhile.
func (m *monitor) pause(d time.Duration) error {
	if err := m.attend(unwatched, time.Now().Add(d)); err != errDeadline {
		return err
	}
	return nil
}

// cancellable runs a step that can hang: in NSS, munged or a network file system.
// If it is slow, a deputy listens meanwhile, and on a cancel refuses and ends the
// process. The deputy has a copy of m, so the step may change m, but must not
// use the channel, or do anything that a sudden end would leave wrong.
func (m *monitor) cancellable(step func() error) error {
	const slow, interval = 100 * time.Millisecond, 10 * time.Millisecond
	deputy, relieved := *m, make(chan struct{})
	timer := time.AfterFunc(slow, func() {
		for {
			select {
			case relieved <- struct{}{}:
				return
			default:
			}
			if err := deputy.pause(interval); err != nil {
				deputy.refuse(err)
				unix.Exit(1)
			}
		}
	})
	err := step()
	if !timer.Stop() {
		<-relieved
	}
	return err
}

// cancelGrace is how long cleaning up may go on after a cancel.
const cancelGrace = 2 * time.Second

// outwait reports whether fd can be read before m.giveUp, which a cancel sets.
func (m *monitor) outwait(fd int) bool {
	for fd != unwatched {
		switch event := m.Wait(fd, m.giveUp); {
		case event.Ready:
			return true
		case m.giveUp == never && signalIn(event).Cancels():
			m.giveUp = time.Now().Add(cancelGrace)
		case m.giveUp != never && time.Now().After(m.giveUp):
			return false
		}
	}
	return true
}

// begin starts a chore beside the monitor. The descriptor can be read once it is done.
func (m *monitor) begin(chore func()) (done int) {
	var ends [2]int
	if unix.Pipe2(ends[:], unix.O_CLOEXEC) != nil {
		chore()
		return unwatched
	}
	go func() {
		chore()
		unix.Close(ends[1])
	}()
	runtime.Gosched() // or it would wait until the runtime notices that we do
	m.chores = append(m.chores, ends[0])
	return ends[0]
}

// signalIn returns the signal that we or the front were sent. The front can
// relay only what the owner could send us directly.
func signalIn(e privsep.Event) privsep.Signal {
	if e.Message != nil && e.Message.Kind == privsep.Relay && e.Message.Signal.ForJob() {
		e.Message.Release()
		return e.Message.Signal
	}
	return e.Signal
}

// frontFault describes an event that an honest, living front would not cause.
func frontFault(e privsep.Event) error {
	switch {
	case errors.Is(e.Err, privsep.ErrClosed):
		return errFrontGone
	case e.Err != nil:
		return fmt.Errorf("malformed message from the front: %w", e.Err)
	}
	e.Message.Release()
	return fmt.Errorf("unexpected message %.20q from the front", e.Message.Kind)
}
