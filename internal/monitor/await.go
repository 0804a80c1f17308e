package monitor

// How the monitor waits before the launch, so that it always hears a cancel.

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
	due       privsep.Kind // the one message that the front may send, if any
	message   *privsep.Message
	pending   []privsep.Signal // for the job, once it has started
	calledOff bool             // by a cancel, or by a front that cannot be heard any more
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

func isCancel(err error) bool {
	_, ok := errors.AsType[cancelled](err)
	return ok
}

// A frontFailure is the front's own word on why there is no request.
type frontFailure struct {
	text      string
	defective bool // J is; see envelope.Defect
}

func (f frontFailure) Error() string { return f.text }

var errDeadline, errFrontGone = errors.New("no answer in time"), errors.New("the front process has gone")

// await returns when watch can be read, or the message that is due has come.
func (m *monitor) await(watch int, deadline time.Time) error {
	const maxPending = 1024
	for {
		event := m.Wait(watch, deadline)
		signal, message := signalIn(event), event.Message
		switch {
		case signal.Cancels():
			m.calledOff = true
			return cancelled(signal)
		case signal.ForJob() && len(m.pending) < maxPending:
			m.pending = append(m.pending, signal)
		case signal.Number != 0: // not for the job, or one too many
		case event.Ready:
			return nil
		case event.Err == nil && message == nil:
			return errDeadline
		case event.Err != nil || !m.expects(message.Kind):
			m.calledOff = true
			return frontFault(event)
		default:
			m.due, m.message = "", message
			return nil
		}
	}
}

// awaitMessage returns the message that is due.
func (m *monitor) awaitMessage(deadline time.Time) (*privsep.Message, error) {
	if m.message == nil {
		if err := m.await(unwatched, deadline); err != nil {
			return nil, err
		}
	}
	message := m.message
	m.message = nil
	if message.Kind == privsep.Failed {
		return nil, frontFailure{safetext.Cut(message.Text, 1024), message.Culprit == privsep.TheJob}
	}
	return message, nil
}

// awaitTime returns after d, unless the launch is called off meanwhile. With 0 it only looks.
func (m *monitor) awaitTime(d time.Duration) error {
	if err := m.await(unwatched, time.Now().Add(d)); err != errDeadline {
		return err
	}
	return nil
}

// awaitStep runs a step that can hang, in NSS, munged or a file system, on a goroutine of its own.
// The step is given copies, and never touches the monitor. After a cancel the process may end
// without it, so it must do nothing that a sudden end would leave wrong.
func awaitStep[T any](m *monitor, step func() (T, error)) (T, error) {
	const interval = 100 * time.Millisecond
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome, 1)
	go func() {
		value, err := step()
		done <- outcome{value, err}
	}()
	ticker := time.NewTicker(interval)
	defer ticker.Stop()
	for {
		select {
		case o := <-done:
			return o.value, o.err
		case <-ticker.C:
			if err := m.awaitTime(0); err != nil {
				return *new(T), err
			}
		}
	}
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
