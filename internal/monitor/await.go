package monitor

import (
	"errors"
	"fmt"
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

// expects reports whether kind is the message that is due, or the front's word on why that cannot come.
func (i inbox) expects(kind privsep.Kind) bool {
	return i.due != "" && (kind == i.due || kind == privsep.Failed)
}

// cancelled is a signal that came before the launch, and called it off.
type cancelled privsep.Signal

func (c cancelled) Error() string {
	return "cancelled by " + unix.SignalName(c.Number) + " before the launch"
}

// A frontFailure is the front's own word on why there is no request.
type frontFailure struct {
	text      string
	defective bool // J is; see envelope.Defect
}

func (f frontFailure) Error() string { return f.text }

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
		case signal.Number != 0: // not for the job, or one too many
		case event.Ready:
			return nil
		case event.Err == nil && message == nil:
			return errDeadline
		case event.Err != nil || !m.expects(message.Kind):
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
		return nil, frontFailure{safetext.Cut(m.message.Text, 1024), m.message.JobsFault}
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
